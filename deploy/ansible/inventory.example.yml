chordd:
  hosts:
    alpha.example.org:
    beta.example.org:
    laptop.example.org:
      chordd_name: laptop
      chordd_settings: {role: edge}
  vars:
    chordd_bootstrap: [alpha.example.org, beta.example.org]
    # On the machine that runs Ansible.
    chordd_package: "{{ inventory_dir }}/chordd_0.2.0-1_amd64.deb"
    chordd_key_file: "{{ inventory_dir }}/network.key"
