# Alerts for Fairlane. docs/operations.md says what to do about each, and alerts_test.yml tests them.
# A queue whose name ends in "dead" or "dlq" is taken for a dead-letter queue, which needs no consumer.
groups:
  - name: fairlane-queues
    rules:
      # A client that asks for little is due only what it asks for, so its two ratios are equal. The last
      # lines ask for ten seconds of waiting, as one that just misses a turn can also look far behind.
      - alert: FairlaneClientStarved
        expr: |
          avg_over_time(fairlane_client_share_ratio[5m])
            < 0.5 * avg_over_time(fairlane_client_entitled_ratio[5m])
          and fairlane_backlog_messages - fairlane_in_flight_messages
            > 10 * rate(fairlane_delivered_messages_total[5m])
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Client {{ $labels.client }} gets less than half of its due share of
            {{ $labels.queue }}/{{ $labels.group }}.

      - alert: FairlaneSourceHalted
        expr: fairlane_halted_sources > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} source(s) of {{ $labels.queue }}/{{ $labels.group }} wait for an operator."

      # Age alone would blame any long backlog. Here the age keeps step with the clock, so the oldest message
      # stays the same one, and deliveries keep failing.
      - alert: FairlaneSourceStuck
        expr: |
          fairlane_oldest_message_age_seconds - fairlane_oldest_message_age_seconds offset 10m > 9.5 * 60
          and sum without (client) (rate(fairlane_redelivered_messages_total[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            The oldest message of {{ $labels.queue }}/{{ $labels.group }} does not move, and deliveries keep
            failing.

      - alert: FairlaneGroupStalled
        expr: |
          fairlane_oldest_message_age_seconds{queue!~".*(dead|dlq)"} > 15 * 60
          unless sum without (client) (rate(fairlane_acked_messages_total[15m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: >-
            Nothing of {{ $labels.queue }}/{{ $labels.group }} is acked, and its oldest message has waited
            {{ $value | humanizeDuration }}.

      # The second line ends the alert once the backlog shrinks. The last asks for five minutes of work, which
      # suits a slow queue and a fast one alike.
      - alert: FairlaneBacklogGrowing
        expr: |
          sum without (client) (fairlane_backlog_messages{queue!~".*(dead|dlq)"}) > 100
          and sum without (client) (deriv(fairlane_backlog_messages[10m])) > 0
          and sum without (client) (fairlane_backlog_messages)
            > 5 * 60 * sum without (client) (rate(fairlane_acked_messages_total[10m]))
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: >-
            The backlog of {{ $labels.queue }}/{{ $labels.group }} keeps growing, and has
            {{ $value | humanize }} messages.

      # increase() cannot see a series that begins above zero, as that of a new client may.
      - alert: FairlaneDeadLetters
        expr: |
          sum without (client) (
            increase(fairlane_dead_lettered_messages_total[15m]) > 0
            or (fairlane_dead_lettered_messages_total unless fairlane_dead_lettered_messages_total offset 15m)
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: Messages of {{ $labels.queue }}/{{ $labels.group }} have become dead letters.

      - alert: FairlaneQueueDamaged
        expr: fairlane_queue_damaged == 1
        labels:
          severity: critical
        annotations:
          summary: Queue {{ $labels.queue }} refuses service because its files are damaged.

  - name: fairlane-broker
    rules:
      # Service discovery drops a target that is gone, and then there is no 0 to see.
      - alert: FairlaneDown
        expr: up{job="fairlane"} == 0 or absent(up{job="fairlane"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The broker {{ with $labels.instance }}at {{ . }} {{ end }}cannot be scraped.

      # A client is refused once it holds four times the free space, so this fires at three times. The fixed
      # floor is for a disk that another program fills.
      - alert: FairlaneDiskLow
        expr: |
          fairlane_disk_free_bytes < sum without (queue, partition) (fairlane_disk_bytes) / 3
          or fairlane_disk_free_bytes < 256 * 1024 * 1024
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The disk of {{ $labels.instance }} has {{ $value | humanize1024 }}B free.

      - alert: FairlaneDiskFilling
        expr: predict_linear(fairlane_disk_free_bytes[30m], 240 * 60) < 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: At this rate the disk of {{ $labels.instance }} is full within four hours.

      - alert: FairlaneDiskErrors
        expr: increase(fairlane_disk_errors_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: Reads or writes fail on the disk of {{ $labels.instance }}.

      # Quotas and full queues are left out: they are the back pressure that a queue was set up to give.
      - alert: FairlaneAtLimit
        expr: rate(fairlane_refusals_total{reason=~"memory_full|disk_full|too_many_.+"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The broker at {{ $labels.instance }} keeps refusing calls with {{ $labels.reason }}.

      - alert: FairlaneReloadFailed
        expr: increase(fairlane_reloads_total{result="failed"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The broker at {{ $labels.instance }} refused new access or TLS files, and keeps the old.

  # Every broker reports on the whole cluster, so give each cluster a job of its own.
  - name: fairlane-cluster
    rules:
      - alert: FairlaneEtcdUnreachable
        expr: fairlane_cluster_etcd_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The broker at {{ $labels.instance }} cannot use etcd.

      - alert: FairlaneQueuesUnavailable
        expr: max without (instance) (fairlane_cluster_unavailable_partitions) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} queue(s) or partition(s) wait for a broker that is down."

      - alert: FairlaneMoveStuck
        expr: |
          max without (instance) (fairlane_cluster_moving_partitions) > 0
          unless sum without (instance) (rate(fairlane_cluster_moved_bytes_total[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} queue(s) or partition(s) are to move, and nothing is copied."
