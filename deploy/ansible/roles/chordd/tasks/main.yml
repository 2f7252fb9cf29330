# Nothing here stops a running daemon, so it is done on all hosts at once.
- name: Check the variables
  ansible.builtin.assert:
    that:
      - chordd_package is defined and chordd_package is file
      - chordd_key_file is defined and chordd_key_file is file
      - chordd_bootstrap | default([]) | length > 0
    fail_msg: Set chordd_package and chordd_key_file to files, and chordd_bootstrap to a list of addresses.
    quiet: true

- name: Copy the package
  ansible.builtin.copy:
    src: "{{ chordd_package }}"
    dest: /var/cache/chordd.deb
    mode: "0644"

- name: See whether chordd is installed
  ansible.builtin.stat:
    path: /usr/bin/chordd
    get_checksum: false
  register: chordd_program

- name: Install the package
  when: not chordd_program.stat.exists
  block:
    - name: Install it and what it needs
      ansible.builtin.apt:
        deb: /var/cache/chordd.deb
  rescue:
    - name: Refresh the lists of packages, which may have been stale
      ansible.builtin.apt:
        update_cache: true
    - name: Install it with the new lists
      ansible.builtin.apt:
        deb: /var/cache/chordd.deb

- name: Write the configuration
  ansible.builtin.template:
    src: chordd.toml.j2
    dest: /etc/chordd/chordd.toml
    mode: "0644"
    validate: chordd --config %s --check-config
  notify: Reload chordd

- name: Copy the network key
  ansible.builtin.copy:
    src: "{{ chordd_key_file }}"
    dest: /etc/chordd/network.key
    owner: chordd
    group: root
    mode: "0400"
    validate: chordd --network-key %s --check-config
  diff: false
  notify: Reload chordd

- name: Let users use chordctl
  ansible.builtin.user:
    name: "{{ item }}"
    groups: chordd
    append: true
  loop: "{{ chordd_users }}"

- name: Reload before anything starts
  ansible.builtin.meta: flush_handlers

- name: Start the daemon
  ansible.builtin.systemd:
    name: chordd
    enabled: true
    state: started

- name: Note the settings with which a new daemon has started
  ansible.builtin.copy:
    content: "{{ chordd_fixed_settings }}"
    dest: /run/chordd-started-with
    mode: "0644"
    force: false
