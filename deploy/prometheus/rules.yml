groups:
  - name: redoubt
    rules:
      # The problems that "redoubt cluster status" lists. A sentinel that is cut off sees everything as down, so only the
      # leader is believed while there is one.
      - record: deployment:redoubt_problem:max
        expr: >-
          max by (level, shard, part, addr, cause) (
            (redoubt_problem and on (instance) redoubt_sentinel_raft_leader == 1)
            or (redoubt_problem unless on () redoubt_sentinel_raft_leader == 1))
      - alert: RedoubtFailing
        expr: deployment:redoubt_problem:max{level="failing"}
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: 'Writes are not taken: {{ $labels.cause }}, at {{ $labels.part }} {{ or $labels.addr $labels.shard }}'
      - alert: RedoubtCannotFailOver
        expr: deployment:redoubt_problem:max{cause=~"no-majority|no-successor|quorum-unmet"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'A failover would not work: {{ $labels.cause }}, at {{ $labels.part }} {{ $labels.shard }}'
      - alert: RedoubtDegraded
        expr: deployment:redoubt_problem:max{level="degraded", cause!~"no-majority|no-successor|quorum-unmet"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'A part is unwell: {{ $labels.cause }}, at {{ $labels.part }} {{ or $labels.addr $labels.shard }}'
      - alert: RedoubtFrequentEjections
        expr: increase(redoubt_in_sync_ejections_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} keeps dropping slow replicas from its in-sync set.'
      - alert: RedoubtLogLinesDropped
        expr: increase(redoubt_log_lines_dropped_total[15m]) > 0 or increase(redoubt_proxy_log_lines_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: 'The log of {{ $labels.instance }} is blocked, and lines are being lost.'
      - alert: RedoubtProcessDown
        expr: up{job=~"redoubt.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} cannot be scraped.'
      - alert: RedoubtShardHasNoMaster
        expr: max by (shard) (redoubt_shard_master_up) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: 'No sentinel sees a master of {{ $labels.shard }}. "redoubt cluster status" says what the failover waits for.'
      - alert: RedoubtPossibleDataLoss
        expr: max by (shard) (redoubt_shard_possible_data_loss and changes(redoubt_shard_epoch[1h]) > 0) == 1
        labels: {severity: critical}
        annotations:
          summary: 'The last failover of {{ $labels.shard }} may have lost acknowledged writes.'
      - alert: RedoubtWritesRefused
        expr: redoubt_in_sync_replicas < redoubt_min_replicas_to_write
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} has too few in-sync replicas to take writes.'
      - alert: RedoubtReplicaOutOfSync
        expr: max by (shard) (redoubt_shard_replicas - redoubt_shard_in_sync_replicas) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'A replica of {{ $labels.shard }} is outside the in-sync set.'
      - alert: RedoubtReplicationLag
        expr: redoubt_replication_lag_bytes > 64 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'A replica of {{ $labels.instance }} is over 64 MB behind.'
      - alert: RedoubtSlowCommits
        expr: histogram_quantile(0.99, rate(redoubt_commit_wait_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Replies on {{ $labels.instance }} wait over 100 ms for replicas.'
      - alert: RedoubtSentinelsHaveNoLeader
        expr: max(redoubt_sentinel_raft_has_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: 'The sentinels have no majority, so no failover can happen.'
      - alert: RedoubtFrequentFailovers
        expr: max(increase(redoubt_sentinel_failovers_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: 'There have been over 5 failovers in 15 minutes.'
      - alert: RedoubtPersistenceFailing
        expr: redoubt_aof_write_failed + redoubt_aof_rewrite_failed + redoubt_rdb_save_failed > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} cannot write its files. Its log says why.'
      - alert: RedoubtMemoryNearLimit
        expr: redoubt_memory_used_bytes / (redoubt_memory_max_bytes > 0) > 0.9 unless increase(redoubt_evicted_keys_total[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} is near maxmemory and is evicting nothing.'
      - alert: RedoubtProxyFailingRequests
        expr: rate(redoubt_proxy_requests_given_up_total[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} is failing requests for want of a master.'
