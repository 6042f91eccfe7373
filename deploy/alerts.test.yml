rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a server is down
    interval: 1m
    input_series:
      - series: up{job="keysweep",instance="a"}
        values: 1 0 0 0
      - series: up{job="keysweep",instance="b"}
        values: 1 1 1 1
      - series: up{job="other",instance="c"}
        values: 0 0 0 0
    alert_rule_test:
      - { eval_time: 1m, alertname: KeysweepDown, exp_alerts: [] }
      - eval_time: 3m
        alertname: KeysweepDown
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: critical }
            exp_annotations: { summary: "a cannot be scraped." }

  - name: scans are slow, and slow KEYS does not count
    interval: 1m
    input_series:
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="a",command="scan",le="0.1"}
        values: 0+90x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="a",command="scan",le="1"}
        values: 0+100x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="a",command="scan",le="+Inf"}
        values: 0+100x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="b",command="scan",le="0.1"}
        values: 0+100x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="b",command="scan",le="1"}
        values: 0+100x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="b",command="scan",le="+Inf"}
        values: 0+100x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="b",command="keys",le="0.1"}
        values: 0+0x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="b",command="keys",le="1"}
        values: 0+100x20
      - series: keysweep_scan_duration_seconds_bucket{job="keysweep",instance="b",command="keys",le="+Inf"}
        values: 0+100x20
    alert_rule_test:
      - { eval_time: 5m, alertname: KeysweepSlowScans, exp_alerts: [] }
      - eval_time: 15m
        alertname: KeysweepSlowScans
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: warning }
            exp_annotations: { summary: "One scan call in 100 on a takes over 100 ms." }

  - name: KEYS is run once
    interval: 1m
    input_series:
      - series: keysweep_scan_duration_seconds_count{job="keysweep",instance="a",command="keys"}
        values: 0 0 0 1+0x20
      - series: keysweep_scan_duration_seconds_count{job="keysweep",instance="a",command="scan"}
        values: 0+9x23
    alert_rule_test:
      - { eval_time: 2m, alertname: KeysweepKeysInUse, exp_alerts: [] }
      - eval_time: 4m
        alertname: KeysweepKeysInUse
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, command: keys, severity: info }
            exp_annotations: { summary: "A client of a runs KEYS, whose reply has no bound." }
      - { eval_time: 20m, alertname: KeysweepKeysInUse, exp_alerts: [] }

  - name: memory is nearly full, but not on a cache or with no limit
    interval: 1m
    input_series:
      - series: keysweep_memory_used_bytes{job="keysweep",instance="a"}
        values: 50 50 95+0x10
      - series: keysweep_memory_limit_bytes{job="keysweep",instance="a"}
        values: 100+0x12
      - series: keysweep_evicted_keys_total{job="keysweep",instance="a"}
        values: 0+0x12
      - series: keysweep_memory_used_bytes{job="keysweep",instance="cache"}
        values: 50 50 95+0x10
      - series: keysweep_memory_limit_bytes{job="keysweep",instance="cache"}
        values: 100+0x12
      - series: keysweep_evicted_keys_total{job="keysweep",instance="cache"}
        values: 0+5x12
      - series: keysweep_memory_used_bytes{job="keysweep",instance="unlimited"}
        values: 50 50 95+0x10
      - series: keysweep_memory_limit_bytes{job="keysweep",instance="unlimited"}
        values: 0+0x12
      - series: keysweep_evicted_keys_total{job="keysweep",instance="unlimited"}
        values: 0+0x12
    alert_rule_test:
      - { eval_time: 5m, alertname: KeysweepMemoryNearLimit, exp_alerts: [] }
      - eval_time: 10m
        alertname: KeysweepMemoryNearLimit
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: warning }
            exp_annotations: { summary: "a uses 95% of maxmemory." }

  - name: a save fails
    interval: 1m
    input_series:
      - series: keysweep_snapshot_failures_total{job="keysweep",instance="a",kind="save"}
        values: 0 0 0 1+0x30
      - series: keysweep_snapshot_failures_total{job="keysweep",instance="a",kind="rewrite"}
        values: 0+0x33
    alert_rule_test:
      - { eval_time: 2m, alertname: KeysweepSaveFailed, exp_alerts: [] }
      - eval_time: 4m
        alertname: KeysweepSaveFailed
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, kind: save, severity: critical }
            exp_annotations: { summary: "A save failed on a." }
      - { eval_time: 30m, alertname: KeysweepSaveFailed, exp_alerts: [] }

  - name: the log fails and recovers
    interval: 1m
    input_series:
      - series: keysweep_aof_failing{job="keysweep",instance="a"}
        values: 0 1 0
    alert_rule_test:
      - eval_time: 1m
        alertname: KeysweepLogFailing
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: critical }
            exp_annotations: { summary: "a cannot write its log, and refuses writes." }
      - { eval_time: 2m, alertname: KeysweepLogFailing, exp_alerts: [] }

  - name: replicas are silent or far behind
    interval: 1m
    input_series:
      - series: keysweep_replica_lag_seconds{job="keysweep",instance="a"}
        values: 30+0x5
      - series: keysweep_replica_lag_bytes{job="keysweep",instance="a"}
        values: 0+0x5
      - series: keysweep_replica_lag_seconds{job="keysweep",instance="b"}
        values: 1+0x5
      - series: keysweep_replica_lag_bytes{job="keysweep",instance="b"}
        values: 100000000+0x5
      - series: keysweep_replica_lag_seconds{job="keysweep",instance="c"}
        values: 1+0x5
      - series: keysweep_replica_lag_bytes{job="keysweep",instance="c"}
        values: 5000+0x5
    alert_rule_test:
      - { eval_time: 1m, alertname: KeysweepReplicaLag, exp_alerts: [] }
      - eval_time: 4m
        alertname: KeysweepReplicaLag
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: warning }
            exp_annotations: { summary: "A replica of a is over 10 seconds or 64 MiB behind." }
          - exp_labels: { job: keysweep, instance: b, severity: warning }
            exp_annotations: { summary: "A replica of b is over 10 seconds or 64 MiB behind." }

  - name: a replica has no link, which a primary never has
    interval: 1m
    input_series:
      - series: keysweep_replica{job="keysweep",instance="a"}
        values: 1+0x9
      - series: keysweep_primary_link_up{job="keysweep",instance="a"}
        values: 0+0x9
      - series: keysweep_replica{job="keysweep",instance="primary"}
        values: 0+0x9
      - series: keysweep_primary_link_up{job="keysweep",instance="primary"}
        values: 0+0x9
    alert_rule_test:
      - { eval_time: 3m, alertname: KeysweepReplicaCutOff, exp_alerts: [] }
      - eval_time: 8m
        alertname: KeysweepReplicaCutOff
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: warning }
            exp_annotations: { summary: "a is not following its primary." }

  - name: a primary dies, and its replica takes over late
    interval: 1m
    input_series:
      - series: keysweep_cluster_owned_slots{job="keysweep",instance="a"}
        values: 16000+0x9
      - series: keysweep_cluster_owned_slots{job="keysweep",instance="b"}
        values: 384 384 stale
      - series: keysweep_cluster_owned_slots{job="keysweep",instance="c"}
        values: 0+0x5 384+0x3
    alert_rule_test:
      - { eval_time: 1m, alertname: KeysweepSlotsUncovered, exp_alerts: [] }
      - eval_time: 4m
        alertname: KeysweepSlotsUncovered
        exp_alerts:
          - exp_labels: { job: keysweep, severity: critical }
            exp_annotations: { summary: "384 slots of keysweep have no live primary." }
      - { eval_time: 7m, alertname: KeysweepSlotsUncovered, exp_alerts: [] }

  - name: a node stops serving
    interval: 1m
    input_series:
      - series: keysweep_cluster_up{job="keysweep",instance="a"}
        values: 1 0 0 0
    alert_rule_test:
      - { eval_time: 1m, alertname: KeysweepNodeNotServing, exp_alerts: [] }
      - eval_time: 3m
        alertname: KeysweepNodeNotServing
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: critical }
            exp_annotations: { summary: "a answers CLUSTERDOWN." }

  - name: a cluster file cannot be written
    interval: 1m
    input_series:
      - series: keysweep_cluster_file_failed{job="keysweep",instance="a"}
        values: 0 1 0
    alert_rule_test:
      - eval_time: 1m
        alertname: KeysweepClusterFileFailing
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: critical }
            exp_annotations: { summary: "a cannot write its cluster file. Make room on its disk." }
      - { eval_time: 2m, alertname: KeysweepClusterFileFailing, exp_alerts: [] }

  - name: one host gets three of five voters, and a node whose Raft is off knows of none
    interval: 1m
    input_series:
      - series: keysweep_raft_voters{job="keysweep",instance="a"}
        values: 5+0x30
      - series: keysweep_raft_voters_on_one_host{job="keysweep",instance="a"}
        values: 2+0x14 3+0x15
      - series: keysweep_raft_voters{job="keysweep",instance="b"}
        values: 0+0x30
      - series: keysweep_raft_voters_on_one_host{job="keysweep",instance="b"}
        values: 0+0x30
    alert_rule_test:
      - { eval_time: 14m, alertname: KeysweepVotersOnOneHost, exp_alerts: [] }
      - eval_time: 28m
        alertname: KeysweepVotersOnOneHost
        exp_alerts:
          - exp_labels: { job: keysweep, severity: warning }
            exp_annotations: { summary: "One host has most of the voters of keysweep, so its loss would stop the cluster." }

  - name: data is set aside, and the file is then deleted
    interval: 1m
    input_series:
      - series: keysweep_set_aside_files{job="keysweep",instance="a"}
        values: 0 1 0
    alert_rule_test:
      - eval_time: 1m
        alertname: KeysweepDataSetAside
        exp_alerts:
          - exp_labels: { job: keysweep, instance: a, severity: warning }
            exp_annotations: { summary: "a has set data aside. Its server log says why." }
      - { eval_time: 2m, alertname: KeysweepDataSetAside, exp_alerts: [] }
