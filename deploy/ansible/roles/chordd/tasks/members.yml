- name: Convert the network, and revoke members
  when:
    - inventory_hostname == ansible_play_hosts | first
    - chordd_listing.unreachable is not defined or chordd_revoked | default([], true) | length > 0
  delegate_to: "{{ chordd_authority_host }}"
  block:
    - name: Grant the hosts that are online, and admit nobody else
      ansible.builtin.shell: >-
        chordctl --json members | grep -q '"enforced":true' ||
        { chordctl members init && chordctl members enforce; }
      register: chordd_conversion
      until: chordd_conversion.rc == 0
      retries: 3
      delay: 2
      changed_when: chordd_conversion.stdout != ""

    - name: Revoke
      ansible.builtin.command:
        argv: [chordctl, revoke, --, "{{ item }}"]
      loop: "{{ chordd_revoked | default([], true) }}"
      register: chordd_revocation
      changed_when: chordd_revocation.stdout != ""

- name: Bring a new host in
  when: chordd_newcomer
  block:
    - name: Invite it
      ansible.builtin.command:
        argv: >-
          {{ ['chordctl', 'invite', '--expires=1h']
             + chordd_allow | default([], true) | map('regex_replace', '^', '--allow=') | list + ['--', chordd_name] }}
      delegate_to: "{{ chordd_authority_host }}"
      register: chordd_invitation
      no_log: true
      changed_when: true
      failed_when: false

    - name: Say why it was not invited
      ansible.builtin.fail:
        msg: "{{ chordd_invitation.stderr }}"
      when: chordd_invitation.rc != 0

    - name: Give it the token
      ansible.builtin.copy:
        content: "{{ chordd_invitation.stdout }}"
        dest: /etc/chordd/token
        owner: chordd
        group: root
        mode: "0400"
      no_log: true

    - name: Start it
      ansible.builtin.systemd:
        name: chordd
        enabled: true
        state: restarted

- name: Wait until the host is a member of the enforced network
  ansible.builtin.command: chordctl status --wait --timeout {{ chordd_join_seconds | int }}s
  changed_when: false

- name: Remove the network key
  ansible.builtin.file:
    path: /etc/chordd/network.key
    state: absent
  when: chordd_listing.unreachable is not defined
