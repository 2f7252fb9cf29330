# For promtool test rules.
rule_files: [../prometheus/alerts.yml]
tests:
  - name: two rings of two are a split network, and one of four is not
    interval: 1m
    input_series:
      - {series: 'chordd_is_super_peer{instance="a"}', values: 1x20}
      - {series: 'chordd_is_super_peer{instance="b"}', values: 1x20}
      - {series: 'chordd_is_super_peer{instance="c"}', values: 1x20}
      - {series: 'chordd_is_super_peer{instance="d"}', values: 1x20}
      - {series: 'chordd_super_peers{instance="a"}', values: 4x10 2x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: ChorddNetworkSplit, exp_alerts: []}
      - eval_time: 20m
        alertname: ChorddNetworkSplit
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "There are more super peers than one of them knows of. Compare chordctl ring on them."}
