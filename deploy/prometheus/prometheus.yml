# Each daemon needs the setting http = "0.0.0.0:7480", and the name below in http_hosts unless it is the host's own.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: chordd
    file_sd_configs:
      - files:
          - targets.yml
