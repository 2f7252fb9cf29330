- name: Install the package
  block:
    - name: Install it and what it needs
      ansible.builtin.apt:
        deb: /var/cache/chordd.deb
        allow_downgrade: true
  rescue:
    - name: Refresh the lists of packages, which may have been stale
      ansible.builtin.apt:
        update_cache: true
    - name: Install it with the new lists
      ansible.builtin.apt:
        deb: /var/cache/chordd.deb
        allow_downgrade: true
