# Prometheus alert rules. They expect one job for each cluster. Check with:
#   promtool test rules alerts.test.yml
groups:
  - name: keysweep
    rules:
      - alert: KeysweepDown
        expr: up{job=~"keysweep.*"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      # KEYS is left out: it takes as long as the keyspace is large, and has its own alert.
      - alert: KeysweepSlowScans
        expr: |
          histogram_quantile(0.99, sum by (job, instance, le) (
            rate(keysweep_scan_duration_seconds_bucket{command!="keys"}[5m])
          )) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One scan call in 100 on {{ $labels.instance }} takes over 100 ms."

      - alert: KeysweepKeysInUse
        expr: increase(keysweep_scan_duration_seconds_count{command="keys"}[10m]) > 0
        labels: { severity: info }
        annotations:
          summary: "A client of {{ $labels.instance }} runs KEYS, whose reply has no bound."

      # A server that evicts is meant to be full.
      - alert: KeysweepMemoryNearLimit
        expr: |
          keysweep_memory_used_bytes / (keysweep_memory_limit_bytes > 0) > 0.9
          unless increase(keysweep_evicted_keys_total[1h]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of maxmemory."

      - alert: KeysweepSaveFailed
        expr: increase(keysweep_snapshot_failures_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A {{ $labels.kind }} failed on {{ $labels.instance }}."

      - alert: KeysweepLogFailing
        expr: keysweep_aof_failing == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its log, and refuses writes."

      - alert: KeysweepReplicaLag
        expr: keysweep_replica_lag_seconds > 10 or keysweep_replica_lag_bytes > 64 * 1024 * 1024
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A replica of {{ $labels.instance }} is over 10 seconds or 64 MiB behind."

      - alert: KeysweepReplicaCutOff
        expr: keysweep_replica == 1 and keysweep_primary_link_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not following its primary."

      # A dead primary's slots leave the sum with its series.
      - alert: KeysweepSlotsUncovered
        expr: 16384 - sum by (job) (keysweep_cluster_owned_slots) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} slots of {{ $labels.job }} have no live primary."

      - alert: KeysweepNodeNotServing
        expr: keysweep_cluster_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} answers CLUSTERDOWN."

      - alert: KeysweepClusterFileFailing
        expr: keysweep_cluster_file_failed == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its cluster file. Make room on its disk."

      - alert: KeysweepVotersOnOneHost
        expr: max by (job) (keysweep_raft_voters_on_one_host / (keysweep_raft_voters > 0)) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One host has most of the voters of {{ $labels.job }}, so its loss would stop the cluster."

      - alert: KeysweepDataSetAside
        expr: keysweep_set_aside_files > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has set data aside. Its server log says why."
