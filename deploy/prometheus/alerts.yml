# Alerts for Fairlane. docs/guides/alerts.md says what to do about each, and alerts_test.yml tests them.
# A queue whose name ends in "dead" or "dlq" is taken for a dead-letter queue, which needs no consumer.
# The rules hold whatever labels Prometheus adds to a target, such as `pod`, and also if a restart changes them.
groups:
  - name: fairlane-queues
    rules:
      # A client that asks for little is due only what it asks for, so its two ratios are equal. The last
      # lines ask for ten seconds of waiting, as one that just misses a turn can also look far behind.
      - alert: FairlaneClientStarved
        expr: |
          avg_over_time(fairlane_client_share_ratio[5m])
            < 0.5 * avg_over_time(fairlane_client_entitled_ratio[5m])
          and last_over_time(fairlane_backlog_messages[2m]) - last_over_time(fairlane_in_flight_messages[2m])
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
          last_over_time((
            fairlane_oldest_message_age_seconds - fairlane_oldest_message_age_seconds offset 10m
          )[2m:1m]) > 9.5 * 60
          and sum without (client) (rate(fairlane_redelivered_messages_total[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            The oldest message of {{ $labels.queue }}/{{ $labels.group }} does not move, and deliveries keep
            failing.

      # Acks before a restart, a move or a gap in scraping are not known, so the group has to have been seen 15
      # minutes ago. The last line is for a new client whose first acks came before its first scrape.
      - alert: FairlaneGroupStalled
        expr: |
          last_over_time(fairlane_oldest_message_age_seconds{queue!~".*(dead|dlq)"}[2m]) > 15 * 60
          and last_over_time(fairlane_oldest_message_age_seconds[2m] offset 15m)
          unless sum without (client) (rate(fairlane_acked_messages_total[15m])) > 0
          unless sum without (client) (
            fairlane_acked_messages_total unless last_over_time(fairlane_acked_messages_total[2m] offset 15m)
          ) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: >-
            Nothing of {{ $labels.queue }}/{{ $labels.group }} is acked, and its oldest message has waited
            {{ $value | humanizeDuration }}.

      # The second line ends the alert once the backlog shrinks. The last asks for five minutes of work, which
      # suits a slow queue and a fast one alike. last_over_time() keeps a failed scrape from restarting the wait.
      - alert: FairlaneBacklogGrowing
        expr: |
          sum without (client) (last_over_time(fairlane_backlog_messages{queue!~".*(dead|dlq)"}[2m])) > 100
          and sum without (client) (deriv(fairlane_backlog_messages[10m])) > 0
          and sum without (client) (last_over_time(fairlane_backlog_messages[2m]))
            > 5 * 60 * sum without (client) (rate(fairlane_acked_messages_total[10m]))
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: >-
            The backlog of {{ $labels.queue }}/{{ $labels.group }} keeps growing, and has
            {{ $value | humanize }} messages.

      # increase() sees only what happens between two samples in its window. The other terms are for a counter
      # that has changed during a gap in scraping, that is new on a broker that was known, that has returned
      # with a client that was idle, and that belongs to a process which has just started.
      - alert: FairlaneDeadLetters
        expr: |
          sum without (client) (
            increase(fairlane_dead_lettered_messages_total[15m]) > 0
            or fairlane_dead_lettered_messages_total
              != last_over_time(fairlane_dead_lettered_messages_total[60m] offset 15m)
            or fairlane_dead_lettered_messages_total
              unless last_over_time(fairlane_dead_lettered_messages_total[60m] offset 15m)
              unless on (job, instance) (up unless max_over_time(up[60m] offset 15m) == 1)
            or fairlane_dead_lettered_messages_total
              unless fairlane_dead_lettered_messages_total offset 15m
              and on (job, instance) up offset 15m == 1
            or fairlane_dead_lettered_messages_total
              and on (job, instance) time() - process_start_time_seconds < 15 * 60
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: Messages of {{ $labels.queue }}/{{ $labels.group }} have become dead letters.

      - alert: FairlaneQueueDamaged
        expr: last_over_time(fairlane_queue_damaged[2m]) == 1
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

      # As for dead letters: between two samples, during a gap in scraping, or before the first scrape.
      - alert: FairlaneDiskErrors
        expr: |
          increase(fairlane_disk_errors_total[15m]) > 0
          or fairlane_disk_errors_total > last_over_time(fairlane_disk_errors_total[60m] offset 15m)
          or fairlane_disk_errors_total > 0
            and on (job, instance) time() - process_start_time_seconds < 15 * 60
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
        expr: |
          increase(fairlane_reloads_total{result="failed"}[15m]) > 0
          or fairlane_reloads_total{result="failed"} > last_over_time(fairlane_reloads_total[60m] offset 15m)
          or fairlane_reloads_total{result="failed"} > 0
            and on (job, instance) time() - process_start_time_seconds < 15 * 60
        labels:
          severity: warning
        annotations:
          summary: The broker at {{ $labels.instance }} refused new access or TLS files, and keeps the old.

  # Every broker reports on the whole cluster. If one Prometheus watches several clusters, they must differ in
  # the label `job`, `namespace` or `cluster`.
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
        expr: max by (job, namespace, cluster) (fairlane_cluster_unavailable_partitions) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} queue(s) or partition(s) wait for a broker that is down."

      # Only the target of a move counts its bytes, so nothing is known while a live broker is not scraped.
      - alert: FairlaneMoveStuck
        expr: |
          max by (job, namespace, cluster) (last_over_time(fairlane_cluster_moving_partitions[2m])) > 0
          unless sum by (job, namespace, cluster) (rate(fairlane_cluster_moved_bytes_total[5m])) > 0
          unless count by (job, namespace, cluster) (rate(fairlane_cluster_moved_bytes_total[5m]))
            < max by (job, namespace, cluster) (sum without (state) (fairlane_cluster_brokers{state!="down"}))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} queue(s) or partition(s) are to move, and nothing is copied."
