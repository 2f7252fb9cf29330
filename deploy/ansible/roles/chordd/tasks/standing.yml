# Finds out whether the host needs the network key, whether it uses a token, and whether it has yet to get that.
- name: Check the variables of the members
  ansible.builtin.assert:
    that:
      - chordd_authority_host or not (chordd_allow or chordd_revoked)
      - not chordd_authority_host or chordd_authority_host in hostvars
      - chordd_name not in chordd_revoked | default([], true)
    fail_msg: >-
      chordd_allow and chordd_revoked need chordd_authority_host, which must be in the inventory; a revoked host must not.
    quiet: true

- name: Look for the host's credentials
  ansible.builtin.stat:
    path: "{{ item }}"
    get_checksum: false
  loop: [/etc/chordd/network.key, /etc/chordd/token, /var/lib/chordd/identity.key]
  register: chordd_files

- name: Ask the authority's host for the members
  ansible.builtin.command: chordctl --json members
  delegate_to: "{{ chordd_authority_host or inventory_hostname }}"
  when: chordd_authority_host | length > 0
  register: chordd_listing
  ignore_unreachable: true
  changed_when: false
  failed_when: false

- name: Check that the authority has answered, if the host is new
  ansible.builtin.assert:
    that: chordd_files.results[2].stat.exists or chordd_listing.unreachable is not defined
    fail_msg: A new host can be added only while chordd_authority_host can be reached.
    quiet: true

- name: Work out how the host gets in
  vars:
    members: "{{ chordd_listing.stdout_lines | default([]) | map('from_json') | list }}"
    enforced: "{{ members | selectattr('enforced') | list | length > 0 }}"
    listed: "{{ chordd_name in members | selectattr('state', 'in', ['online', 'offline']) | map(attribute='name') }}"
    has_key: "{{ chordd_files.results[0].stat.exists }}"
    has_token: "{{ chordd_files.results[1].stat.exists }}"
    has_run: "{{ chordd_files.results[2].stat.exists }}"
    # Without an answer, a host that has run is taken to be in.
    is_in: "{{ has_run and (listed or not members) }}"
    needs_token: "{{ not is_in and (enforced or has_token or chordd_allow | default([], true) | length > 0) }}"
  ansible.builtin.set_fact:
    chordd_newcomer: "{{ needs_token }}"
    chordd_by_token: "{{ needs_token or has_token }}"
    chordd_by_key: "{{ not (needs_token or has_token or enforced or (chordd_authority_host and has_run and not has_key)) }}"
    chordd_former_keys: >-
      {{ members | selectattr('state', 'eq', 'revoked') | selectattr('name', 'eq', chordd_name)
         | map(attribute='fingerprint') | map('regex_replace', '^', chordd_name ~ '@') | list }}

# Or a host that was revoked because it was broken into would be handed a new token.
- name: Check that a revoked host is meant to return
  ansible.builtin.assert:
    that: not chordd_newcomer or chordd_former_keys is subset(chordd_revoked | default([], true))
    fail_msg: >-
      This host was revoked. Take it out of the inventory, or once it is reinstalled, add
      {{ chordd_former_keys | join(', ') }} to chordd_revoked.
    quiet: true
