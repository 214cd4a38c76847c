# Alert rules for a Prometheus job named asof that scrapes /metrics of every node.
groups:
  - name: asof
    rules:
      - alert: AsofNodeDown
        expr: up{job="asof"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: AsofPeerUnreachable
        expr: asof_node_up == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.node }}."
      - alert: AsofShardWithoutLeader
        expr: max by (job, shard) (asof_shard_has_leader) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "Shard {{ $labels.shard }} has no leader, so it takes no writes."
      - alert: AsofClockStuck
        expr: min by (job) (asof_clock_lag_seconds) > 30
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "No epoch has closed for {{ $value | humanizeDuration }}."
      - alert: AsofProblems
        expr: asof_problems > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "asof status lists {{ $value }} problems on {{ $labels.instance }}."
      - alert: AsofMemoryNearlyFull
        expr: sum without (part) (asof_memory_bytes{part!="history"}) / asof_memory_limit_bytes > 0.85
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} will soon refuse writes. asof usage shows what is growing."
      - alert: AsofArchiveNearlyFull
        expr: asof_archive_bytes / (asof_archive_limit_bytes > 0) > 0.9
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} will soon give up history for want of disk."
      - alert: AsofReplicaBehind
        expr: max by (job, shard) (asof_replication_lag_entries) > 1000
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A replica of shard {{ $labels.shard }} is {{ $value }} entries behind."
      - alert: AsofRequestsFailing
        expr: sum without (kind) (rate(asof_errors_total{kind=~"unavailable|unknown|full|damaged"}[5m])) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanize }} requests a second."
      - alert: AsofBackupOld
        expr: min by (job) (asof_last_backup_age_seconds) > 2 * 86400
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The newest backup is {{ $value | humanizeDuration }} old."
