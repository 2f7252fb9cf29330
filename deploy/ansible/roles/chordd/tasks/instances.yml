# Runs one instance of the template unit chordd-KIND@ for each entry of chordd_instances, and no other that this role
# has set up. KIND is chordd_instance_kind, and their settings are in chordd_instance_folder.
- name: Find the instances of earlier runs
  ansible.builtin.find:
    paths: "{{ chordd_instance_folder }}"
    patterns: "*.conf"
    contains: "^# Written by Ansible"
  register: chordd_earlier_instances

- name: Spell their names as systemd does
  ansible.builtin.command:
    argv: [systemd-escape, --, "{{ item.key }}"]
  loop: "{{ chordd_instances | dict2items }}"
  register: chordd_instance_names
  changed_when: false
  check_mode: false

- name: Write their settings
  ansible.builtin.template:
    src: "{{ chordd_instance_kind }}.conf.j2"
    dest: "{{ chordd_instance_folder }}/{{ item.stdout }}.conf"
    mode: "0600"
  loop: "{{ chordd_instance_names.results }}"
  loop_control:
    label: "{{ item.stdout }}"
  register: chordd_instance_files

- name: Start them, or restart those that have changed
  ansible.builtin.systemd:
    name: "chordd-{{ chordd_instance_kind }}@{{ item.item.stdout }}.service"
    enabled: true
    state: "{{ 'restarted' if item.changed else 'started' }}"
  loop: "{{ chordd_instance_files.results }}"
  loop_control:
    label: "{{ item.item.stdout }}"

- name: List those that are no longer wanted
  ansible.builtin.set_fact:
    chordd_unwanted_instances: >-
      {{ chordd_earlier_instances.files | map(attribute='path') | map('basename') | map('splitext') | map('first')
         | difference(chordd_instance_names.results | map(attribute='stdout')) }}

- name: Stop them
  ansible.builtin.systemd:
    name: "chordd-{{ chordd_instance_kind }}@{{ item }}.service"
    enabled: false
    state: stopped
  loop: "{{ chordd_unwanted_instances }}"

- name: Remove their settings
  ansible.builtin.file:
    path: "{{ chordd_instance_folder }}/{{ item }}.conf"
    state: absent
  loop: "{{ chordd_unwanted_instances }}"
