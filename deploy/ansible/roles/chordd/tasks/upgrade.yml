# For a play with serial: 1. A host that does not rejoin stops it, and the others stay as they were.
- name: Upgrade the package, which restarts a running daemon
  ansible.builtin.import_tasks: install.yml

- name: Look for settings that only a restart puts into force
  ansible.builtin.command: >-
    diff -I '^#' -I '^barred =' -I '^log_level =' /run/chordd/started-with.toml /etc/chordd/chordd.toml
  register: chordd_settings_diff
  changed_when: false
  failed_when: false

- name: Restart for them, or start a daemon that is down
  ansible.builtin.systemd:
    name: chordd
    state: restarted
  when: chordd_settings_diff.rc != 0

- name: Wait until it has joined
  ansible.builtin.command: chordctl status --wait --timeout {{ chordd_join_seconds | int }}s
  changed_when: false

# A super peer that finds nobody founds a ring by itself, and so has joined.
- name: Wait until it is not alone
  ansible.builtin.command: chordctl --json status
  register: chordd_status
  vars:
    chordd_state: "{{ chordd_status.stdout | from_json }}"
  until: chordd_status.rc == 0 and (chordd_state.super_peer or chordd_state.super_peers + chordd_state.edge_peers > 1)
  retries: "{{ chordd_join_seconds | int // 2 }}"
  delay: 2
  changed_when: false
  when: ansible_play_hosts_all | length > 1
