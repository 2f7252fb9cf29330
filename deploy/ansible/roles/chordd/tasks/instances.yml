# Runs one instance of the template unit chordd-KIND@ for each entry of chordd_instances, and no other that this role
# has set up. KIND is chordd_instance_kind, and their settings are in chordd_instance_folder. A run may be cut off at
# any step, by the restart of the very service that carries it, and the next one completes it.
- name: Find the instances of earlier runs
  ansible.builtin.find:
    paths: "{{ chordd_instance_folder }}"
    patterns: "*.conf"
    contains: "^# Written by Ansible"
  register: chordd_earlier_instances

- name: Stop those that are no longer wanted, and remove their settings
  ansible.builtin.command:
    argv:
      - sh
      - -c
      - systemctl disable --now "$(systemd-escape --template "$1" -- "$2")" && rm -- "$3"
      - sh
      - "chordd-{{ chordd_instance_kind }}@.service"
      - "{{ item }}"
      - "{{ chordd_instance_folder }}/{{ item }}.conf"
  loop: >-
    {{ chordd_earlier_instances.files | map(attribute='path') | map('basename') | map('splitext') | map('first')
       | difference(chordd_instances | map('string')) }}
  changed_when: true

- name: Write the settings of the others
  ansible.builtin.template:
    src: "{{ chordd_instance_kind }}.conf.j2"
    dest: "{{ chordd_instance_folder }}/{{ item.key }}.conf"
    mode: "0600"
  loop: "{{ chordd_instances | dict2items }}"
  loop_control:
    label: "{{ item.key }}"

- name: Start them, or restart those that are older than their settings
  ansible.builtin.command:
    argv:
      - sh
      - -ec
      - |
        unit=$(systemd-escape --template "$1" -- "$2")
        systemctl is-enabled --quiet "$unit" || { systemctl enable "$unit" && echo enabled; }
        started=$(systemctl show --timestamp=us+utc --value --property ExecMainStartTimestamp "$unit")
        if ! systemctl is-active --quiet "$unit" || [ -n "$(find "$3" -newermt "$started")" ]; then
          systemctl restart "$unit"
          echo restarted
        fi
      - sh
      - "chordd-{{ chordd_instance_kind }}@.service"
      - "{{ item }}"
      - "{{ chordd_instance_folder }}/{{ item }}.conf"
  loop: "{{ chordd_instances | list }}"
  register: chordd_instance_start
  changed_when: chordd_instance_start.stdout != ""
