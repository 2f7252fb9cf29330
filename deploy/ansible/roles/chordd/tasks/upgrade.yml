# For a play with serial: 1. A host that does not rejoin stops it, and the others stay as they were.
- name: Upgrade the package, which restarts the daemon
  ansible.builtin.apt:
    deb: /var/cache/chordd.deb
  register: chordd_upgrade

- name: Note the settings that are to be in force
  ansible.builtin.copy:
    content: "{{ chordd_fixed_settings }}"
    dest: /run/chordd-started-with
    mode: "0644"
  register: chordd_started_with

- name: Restart for new settings
  ansible.builtin.systemd:
    name: chordd
    state: restarted
  when: chordd_started_with.changed and not chordd_upgrade.changed

- name: Wait until it has joined
  ansible.builtin.command: chordctl status --wait --timeout {{ chordd_join_timeout | quote }}
  changed_when: false
