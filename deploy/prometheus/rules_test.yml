# Run with "promtool test rules rules_test.yml". In each case all is well for ten minutes, and then it is not.
rule_files: [rules.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="redoubt-node",instance="a"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: RedoubtProcessDown, eval_time: 9m}
      - alertname: RedoubtProcessDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: redoubt-node, instance: a}
            exp_annotations: {summary: 'a cannot be scraped.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_shard_master_up{shard="s",instance="a"}', values: 0x30}
      - {series: 'redoubt_shard_master_up{shard="s",instance="b"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: RedoubtShardHasNoMaster, eval_time: 9m}
      - alertname: RedoubtShardHasNoMaster
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, shard: s}
            exp_annotations: {summary: 'No sentinel sees a master of s. "redoubt cluster status" says what the failover waits for.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_shard_possible_data_loss{shard="s",instance="a"}', values: 0x9 1x20}
      - {series: 'redoubt_shard_epoch{shard="s",instance="a"}', values: 1x9 2x20}
    alert_rule_test:
      - {alertname: RedoubtPossibleDataLoss, eval_time: 9m}
      - alertname: RedoubtPossibleDataLoss
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, shard: s}
            exp_annotations: {summary: 'The last failover of s may have lost acknowledged writes.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_in_sync_replicas{instance="a"}', values: 1x9 0x20}
      - {series: 'redoubt_min_replicas_to_write{instance="a"}', values: 1x30}
    alert_rule_test:
      - {alertname: RedoubtWritesRefused, eval_time: 9m}
      - alertname: RedoubtWritesRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: 'a has too few in-sync replicas to take writes.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_shard_replicas{shard="s",instance="a"}', values: 2x30}
      - {series: 'redoubt_shard_in_sync_replicas{shard="s",instance="a"}', values: 2x9 1x20}
    alert_rule_test:
      - {alertname: RedoubtReplicaOutOfSync, eval_time: 9m}
      - alertname: RedoubtReplicaOutOfSync
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, shard: s}
            exp_annotations: {summary: 'A replica of s is outside the in-sync set.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_replication_lag_bytes{instance="a"}', values: 1000x9 99000000x20}
    alert_rule_test:
      - {alertname: RedoubtReplicationLag, eval_time: 9m}
      - alertname: RedoubtReplicationLag
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: 'A replica of a is over 64 MB behind.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_commit_wait_seconds_bucket{instance="a",le="0.01"}', values: 0+100x9 900x20}
      - {series: 'redoubt_commit_wait_seconds_bucket{instance="a",le="1"}', values: 0+100x30}
      - {series: 'redoubt_commit_wait_seconds_bucket{instance="a",le="+Inf"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: RedoubtSlowCommits, eval_time: 9m}
      - alertname: RedoubtSlowCommits
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: 'Replies on a wait over 100 ms for replicas.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_sentinel_raft_has_leader{instance="a"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: RedoubtSentinelsHaveNoLeader, eval_time: 9m}
      - alertname: RedoubtSentinelsHaveNoLeader
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: 'The sentinels have no majority, so no failover can happen.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_sentinel_failovers_total{instance="a"}', values: 0x9 1+1x20}
    alert_rule_test:
      - {alertname: RedoubtFrequentFailovers, eval_time: 9m}
      - alertname: RedoubtFrequentFailovers
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: 'There have been over 5 failovers in 15 minutes.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_aof_write_failed{instance="a"}', values: 0x9 1x20}
      - {series: 'redoubt_aof_rewrite_failed{instance="a"}', values: 0x30}
      - {series: 'redoubt_rdb_save_failed{instance="a"}', values: 0x30}
    alert_rule_test:
      - {alertname: RedoubtPersistenceFailing, eval_time: 9m}
      - alertname: RedoubtPersistenceFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: 'a cannot write its files. Its log says why.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_memory_used_bytes{instance="a"}', values: 50x9 95x20}
      - {series: 'redoubt_memory_max_bytes{instance="a"}', values: 100x30}
      - {series: 'redoubt_memory_used_bytes{instance="cache"}', values: 99x30}
      - {series: 'redoubt_memory_max_bytes{instance="cache"}', values: 100x30}
      - {series: 'redoubt_evicted_keys_total{instance="cache"}', values: 0+5x30}
      - {series: 'redoubt_memory_used_bytes{instance="unlimited"}', values: 99x30}
      - {series: 'redoubt_memory_max_bytes{instance="unlimited"}', values: 0x30}
    alert_rule_test:
      - {alertname: RedoubtMemoryNearLimit, eval_time: 9m}
      - alertname: RedoubtMemoryNearLimit
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: 'a is near maxmemory and is evicting nothing.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_proxy_requests_given_up_total{instance="a"}', values: 0x9 5+5x20}
    alert_rule_test:
      - {alertname: RedoubtProxyFailingRequests, eval_time: 9m}
      - alertname: RedoubtProxyFailingRequests
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: 'a is failing requests for want of a master.'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_sentinel_raft_leader{instance="a"}', values: 1x30}
      - {series: 'redoubt_sentinel_raft_leader{instance="cut-off"}', values: 0x30}
      - {series: 'redoubt_problem{instance="cut-off",level="failing",shard="t",part="shard",cause="no-master"}', values: 1x30}
      - {series: 'redoubt_problem{instance="a",level="failing",shard="s",part="master",addr="m:1",cause="disk-hung"}', values: _x10 1x20}
      - {series: 'redoubt_problem{instance="a",level="degraded",shard="s",part="shard",cause="no-successor"}', values: _x10 1x20}
      - {series: 'redoubt_problem{instance="a",level="degraded",shard="s",part="replica",addr="r:1",cause="down"}', values: _x10 1x20}
    alert_rule_test:
      - {alertname: RedoubtFailing, eval_time: 9m}
      - {alertname: RedoubtCannotFailOver, eval_time: 9m}
      - {alertname: RedoubtDegraded, eval_time: 9m}
      - alertname: RedoubtFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, level: failing, shard: s, part: master, addr: 'm:1', cause: disk-hung}
            exp_annotations: {summary: 'Writes are not taken: disk-hung, at master m:1'}
      - alertname: RedoubtCannotFailOver
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, level: degraded, shard: s, part: shard, cause: no-successor}
            exp_annotations: {summary: 'A failover would not work: no-successor, at shard s'}
      - alertname: RedoubtDegraded
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, level: degraded, shard: s, part: replica, addr: 'r:1', cause: down}
            exp_annotations: {summary: 'A part is unwell: down, at replica r:1'}
  - interval: 1m
    input_series:
      - {series: 'redoubt_sentinel_raft_leader{instance="a"}', values: 1x9 0x20}
      - {series: 'redoubt_problem{instance="a",level="degraded",part="sentinels",cause="no-majority"}', values: _x10 1x20}
    alert_rule_test:
      - {alertname: RedoubtCannotFailOver, eval_time: 9m}
      - alertname: RedoubtCannotFailOver
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, level: degraded, part: sentinels, cause: no-majority}
            exp_annotations: {summary: 'A failover would not work: no-majority, at sentinels '}
  - interval: 1m
    input_series:
      - {series: 'redoubt_in_sync_ejections_total{instance="a"}', values: 0x9 1+1x20}
      - {series: 'redoubt_log_lines_dropped_total{instance="a"}', values: 0x9 1+1x20}
    alert_rule_test:
      - {alertname: RedoubtFrequentEjections, eval_time: 9m}
      - {alertname: RedoubtLogLinesDropped, eval_time: 9m}
      - alertname: RedoubtFrequentEjections
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: 'a keeps dropping slow replicas from its in-sync set.'}
      - alertname: RedoubtLogLinesDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: 'The log of a is blocked, and lines are being lost.'}
