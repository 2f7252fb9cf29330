# Needed: chordd_package and chordd_key_file, which are paths on the machine that runs Ansible, and
# chordd_bootstrap, the addresses of a few hosts that the others can dial.

chordd_name: "{{ inventory_hostname }}"
# Where the dashboard and the metrics are served; empty for nowhere. For Prometheus: "0.0.0.0:7480".
chordd_http: "127.0.0.1:7480"
# Fingerprints.
chordd_barred: []
# Any other settings, such as {role: edge, store.quota: 10GiB}.
chordd_settings: {}
# Existing users who may use chordctl.
chordd_users: []
# How long a host may take to join before the rollout stops.
chordd_join_seconds: 120
# Workers by their queues, such as {sims: {command: /opt/sim/run --fast, options: -j 4}}. The default options are
# "-j auto". A worker that is taken out of this is stopped.
chordd_workers: {}

# Services by their names, such as {ssh: {address: 22, allow: [admin]}}; or with allow_all: true. One that is taken out
# of this is withdrawn. One that is changed is restarted, which resets its connections.
chordd_exposed: {}

# An inventory host. Naming one converts the network to a credential for each member, with the authority on that host.
# From then on new hosts get tokens, and chordd_key_file is not needed.
chordd_authority_host: ""
# For one host, before it first joins: the rights of a limited member, such as ["read:queue:sims"].
chordd_allow: []
# Members to shut out for good, each as NAME or NAME@FINGERPRINT. Take their hosts out of the inventory.
chordd_revoked: []
