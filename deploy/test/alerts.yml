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
  - name: a range is refused and then marked, and a short gap in its copies alarms nobody
    interval: 1m
    input_series:
      - {series: 'chordd_super_peers{instance="a"}', values: 4x50}
      - {series: 'chordd_store_ranges_few_copies{instance="a"}', values: 1x4 0x24 1x20}
      - {series: 'chordd_store_ranges_unreadable{instance="a"}', values: 0x9 1x9 0x30}
      - {series: 'chordd_store_ranges_provisional{instance="a"}', values: 0x19 1x9 0x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: ChorddStoreFewCopies, exp_alerts: []}
      - {eval_time: 9m, alertname: ChorddStoreUnreadable, exp_alerts: []}
      - eval_time: 15m
        alertname: ChorddStoreUnreadable
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Some keys and jobs cannot be read. chordctl store status names the hosts to start."}
      - {eval_time: 15m, alertname: ChorddStoreProvisional, exp_alerts: []}
      - eval_time: 25m
        alertname: ChorddStoreProvisional
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Some answers are provisional. chordctl store status names the hosts to start or forget."}
      - eval_time: 45m
        alertname: ChorddStoreFewCopies
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Some keys and jobs are slow to get their third copy. See chordctl store status."}
  - name: a ready peer that refuses writes is an alarm
    interval: 1m
    input_series:
      - {series: 'chordd_ready{instance="a"}', values: 1x20}
      - {series: 'chordd_problem{instance="a"}', values: 0x9 1x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: ChorddHasProblem, exp_alerts: []}
      - eval_time: 13m
        alertname: ChorddHasProblem
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "The peer has joined, but cannot do its job. chordctl status says why."}
