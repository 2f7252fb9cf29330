# Nothing here stops a running daemon, so it is done on all hosts at once.
- name: Find out how the host gets in
  ansible.builtin.import_tasks: standing.yml

- name: Check the variables
  ansible.builtin.assert:
    that:
      - chordd_package is defined and chordd_package is file
      - not chordd_by_key or (chordd_key_file is defined and chordd_key_file is file)
      - chordd_bootstrap | default([], true) | length > 0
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

- name: Install the package on a new host
  ansible.builtin.import_tasks: install.yml
  when: chordd_newcomer or not chordd_program.stat.exists

- name: Write the configuration
  ansible.builtin.template:
    src: chordd.toml.j2
    dest: /etc/chordd/chordd.toml
    mode: "0644"
    validate: chordd --config %s --check-config

- name: Copy the network key
  ansible.builtin.copy:
    src: "{{ chordd_key_file }}"
    dest: /etc/chordd/network.key
    owner: chordd
    group: root
    mode: "0400"
    validate: chordd --network-key %s --check-config
  diff: false
  when: chordd_by_key

- name: List the users
  ansible.builtin.getent:
    database: passwd
  when: chordd_users | default([], true) | length > 0

- name: Let those that exist use chordctl
  ansible.builtin.user:
    name: "{{ item }}"
    groups: chordd
    append: true
  loop: "{{ chordd_users | default([], true) }}"
  when: item in ansible_facts.getent_passwd

# Every time, since an earlier run may have ended between copying and reloading.
- name: Reload the keys and the barred peers
  ansible.builtin.shell: "! systemctl is-active --quiet chordd || systemctl reload chordd"
  changed_when: false

# A host that failed here would be left out of the next play, which must stop at it.
- name: Start the daemon
  ansible.builtin.systemd:
    name: chordd
    enabled: true
    state: started
  when: not chordd_newcomer
  failed_when: false
