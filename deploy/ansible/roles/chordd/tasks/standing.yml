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
