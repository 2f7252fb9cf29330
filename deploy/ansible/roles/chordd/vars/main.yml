# A digest of the settings that only a restart puts into force.
chordd_fixed_settings: >-
  {{ lookup('template', 'chordd.toml.j2').splitlines() | reject('match', '#|barred |log_level ') | join | hash('sha256') }}
