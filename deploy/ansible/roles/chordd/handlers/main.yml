- name: Reload chordd
  ansible.builtin.command: systemctl try-reload-or-restart chordd
  changed_when: true
