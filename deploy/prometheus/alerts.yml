groups:
  - name: chordd
    rules:
      - alert: ChorddDown
        expr: up{job="chordd"} == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The daemon cannot be scraped. See systemctl status chordd."}
      - alert: ChorddNotReady
        expr: chordd_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The peer has not joined, or lacks its name. chordctl status says why."}
      - alert: ChorddHasProblem
        expr: chordd_problem == 1 and chordd_ready == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The peer has joined, but cannot do its job. chordctl status says why."}
      - alert: ChorddNetworkSplit
        expr: sum(chordd_is_super_peer) > min(chordd_super_peers and chordd_is_super_peer == 1)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "There are more super peers than one of them knows of. Compare chordctl ring on them."}
      - alert: ChorddFewReplicas
        expr: max(chordd_super_peers) < 3 and sum(chordd_store_used_bytes) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Keys and jobs have fewer than three copies. Let more hosts be dialled."}
      - alert: ChorddStoreUnreadable
        expr: sum(chordd_store_ranges_unreadable) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Some keys and jobs cannot be read. chordctl store status names the hosts to start."}
      - alert: ChorddStoreProvisional
        expr: sum(chordd_store_ranges_provisional) > 0 or sum(increase(chordd_writes_provisional_total[5m])) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Some answers are provisional. chordctl store status names the hosts to start or forget."}
      - alert: ChorddStoreFewCopies
        expr: sum(chordd_store_ranges_few_copies) > 0 and max(chordd_super_peers) >= 3
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Some keys and jobs are slow to get their third copy. See chordctl store status."}
      - alert: ChorddStoreNearlyFull
        expr: chordd_store_used_bytes / chordd_store_quota_bytes > 0.75
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Writes are refused at seven eighths of store.quota. Raise it, or delete."}
      - alert: ChorddWritesRefused
        expr: increase(chordd_writes_refused_total[10m]) > 0
        labels: {severity: critical}
        annotations: {summary: "The store is full, or its disk is failing. See the log."}
      - alert: ChorddLinksRefused
        expr: increase(chordd_links_refused_total[10m]) > 5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A peer with a wrong key, or a barred one, keeps calling. The log has its address."}
      - alert: ChorddMessagesDropped
        expr: increase(chordd_bundles_dropped_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A program on this host does not keep up with its messages."}
