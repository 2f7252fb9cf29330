# ansible-playbook -i INVENTORY site.yml
- name: Configure all hosts, and install chordd on the new ones
  hosts: chordd
  become: true
  gather_facts: false
  roles:
    - chordd

- name: Upgrade and restart one host at a time
  hosts: chordd
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Upgrade
      ansible.builtin.import_role:
        name: chordd
        tasks_from: upgrade
      when: not chordd_newcomer

- name: Give each host a credential of its own
  hosts: chordd
  become: true
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Members
      ansible.builtin.import_role:
        name: chordd
        tasks_from: members
      when: chordd_authority_host | length > 0

- name: Run the workers, and expose the services
  hosts: chordd
  become: true
  gather_facts: false
  tasks:
    - name: Workers
      ansible.builtin.import_role:
        name: chordd
        tasks_from: instances
      vars:
        chordd_instance_kind: worker
        chordd_instance_folder: /etc/chordd/workers
        chordd_instances: "{{ chordd_workers | default({}, true) }}"

    - name: Check that each service says who may use it
      ansible.builtin.assert:
        that: (item.value.allow | default([], true) | length > 0) != (item.value.allow_all | default(false) | bool)
        fail_msg: "chordd_exposed.{{ item.key }} needs either allow or allow_all: true"
        quiet: true
      loop: "{{ chordd_exposed | default({}, true) | dict2items }}"

    - name: Services
      ansible.builtin.import_role:
        name: chordd
        tasks_from: instances
        allow_duplicates: true
      vars:
        chordd_instance_kind: expose
        chordd_instance_folder: /etc/chordd/exposed
        chordd_instances: "{{ chordd_exposed | default({}, true) }}"
