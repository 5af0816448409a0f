# promtool test rules alerts_test.yml
# Each series has a sample a minute: "5+2x60" starts at 5 and adds 2 sixty times, and "_" is no sample.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a waiting client gets under half of its due
    interval: 1m
    input_series:
      - {series: 'fairlane_client_share_ratio{queue="q", group="g", client="c"}', values: 0.24x20}
      - {series: 'fairlane_client_entitled_ratio{queue="q", group="g", client="c"}', values: 0.5x20}
      - {series: 'fairlane_backlog_messages{queue="q", group="g", client="c"}', values: 2x20}
      - {series: 'fairlane_in_flight_messages{queue="q", group="g", client="c"}', values: 1x20}
      - {series: 'fairlane_delivered_messages_total{queue="q", group="g", client="c"}', values: 0+5x20}
    alert_rule_test:
      - {alertname: FairlaneClientStarved, eval_time: 10m}
      - alertname: FairlaneClientStarved
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, queue: q, group: g, client: c}
            exp_annotations: {summary: Client c gets less than half of its due share of q/g.}

  - name: a client asks for little, gets just over half of its due, or waits only briefly
    interval: 1m
    input_series:
      - {series: 'fairlane_client_share_ratio{client="modest"}', values: 0.001x20}
      - {series: 'fairlane_client_entitled_ratio{client="modest"}', values: 0.001x20}
      - {series: 'fairlane_backlog_messages{client="modest"}', values: 1x20}
      - {series: 'fairlane_in_flight_messages{client="modest"}', values: 0x20}
      - {series: 'fairlane_delivered_messages_total{client="modest"}', values: 0+1x20}
      - {series: 'fairlane_client_share_ratio{client="behind"}', values: 0.26x20}
      - {series: 'fairlane_client_entitled_ratio{client="behind"}', values: 0.5x20}
      - {series: 'fairlane_backlog_messages{client="behind"}', values: 1000x20}
      - {series: 'fairlane_in_flight_messages{client="behind"}', values: 0x20}
      - {series: 'fairlane_delivered_messages_total{client="behind"}', values: 0+60x20}
      - {series: 'fairlane_client_share_ratio{client="served"}', values: 0.01x20}
      - {series: 'fairlane_client_entitled_ratio{client="served"}', values: 0.5x20}
      - {series: 'fairlane_backlog_messages{client="served"}', values: 10x20}
      - {series: 'fairlane_in_flight_messages{client="served"}', values: 1x20}
      - {series: 'fairlane_delivered_messages_total{client="served"}', values: 0+60x20}
    alert_rule_test:
      - {alertname: FairlaneClientStarved, eval_time: 20m}

  - name: sources are halted
    interval: 1m
    input_series:
      - {series: 'fairlane_halted_sources{queue="q", group="g"}', values: 0 2 2}
    alert_rule_test:
      - alertname: FairlaneSourceHalted
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, queue: q, group: g}
            exp_annotations: {summary: 2 source(s) of q/g wait for an operator.}

  - name: a halted source is resumed at once
    interval: 1m
    input_series:
      - {series: 'fairlane_halted_sources{queue="q", group="g"}', values: 0 1 0 0}
    alert_rule_test:
      - {alertname: FairlaneSourceHalted, eval_time: 1m}
      - {alertname: FairlaneSourceHalted, eval_time: 3m}

  - name: one message fails again and again while others are acked
    interval: 1m
    input_series:
      - {series: 'fairlane_oldest_message_age_seconds{queue="q", group="g"}', values: 0+60x30}
      - {series: 'fairlane_redelivered_messages_total{queue="q", group="g", client="c"}', values: 0+2x30}
      - {series: 'fairlane_acked_messages_total{queue="q", group="g", client="c"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: FairlaneGroupStalled, eval_time: 30m}
      - {alertname: FairlaneSourceStuck, eval_time: 19m}
      - alertname: FairlaneSourceStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, queue: q, group: g}
            exp_annotations:
              summary: The oldest message of q/g does not move, and deliveries keep failing.

  - name: an old backlog moves despite failures, or a burst is worked off without any
    interval: 1m
    input_series:
      - {series: 'fairlane_oldest_message_age_seconds{queue="moving"}', values: 7200+50x30}
      - {series: 'fairlane_redelivered_messages_total{queue="moving", client="c"}', values: 0+2x30}
      - {series: 'fairlane_oldest_message_age_seconds{queue="burst"}', values: 0+60x30}
      - {series: 'fairlane_redelivered_messages_total{queue="burst", client="c"}', values: 7x30}
    alert_rule_test:
      - {alertname: FairlaneSourceStuck, eval_time: 30m}

  - name: messages wait and nothing is acked
    interval: 1m
    input_series:
      - {series: 'fairlane_oldest_message_age_seconds{queue="q", group="g"}', values: 0+60x30}
      - {series: 'fairlane_acked_messages_total{queue="q", group="g", client="c"}', values: 500x30}
    alert_rule_test:
      - {alertname: FairlaneGroupStalled, eval_time: 20m}
      - alertname: FairlaneGroupStalled
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: critical, queue: q, group: g}
            exp_annotations: {summary: "Nothing of q/g is acked, and its oldest message has waited 21m 0s."}

  - name: nothing is acked in an empty queue or in a dead-letter queue
    interval: 1m
    input_series:
      - {series: 'fairlane_oldest_message_age_seconds{queue="empty"}', values: 0x30}
      - {series: 'fairlane_oldest_message_age_seconds{queue="orders-dead"}', values: 0+60x30}
      - {series: 'fairlane_oldest_message_age_seconds{queue="orders.dlq"}', values: 0+60x30}
    alert_rule_test:
      - {alertname: FairlaneGroupStalled, eval_time: 30m}

  - name: a backlog grows, and then shrinks
    interval: 1m
    input_series:
      - series: 'fairlane_backlog_messages{queue="q", group="g", client="c"}'
        values: 1000+100x40 4900-100x15
      - {series: 'fairlane_acked_messages_total{queue="q", group="g", client="c"}', values: 0+100x56}
    alert_rule_test:
      - {alertname: FairlaneBacklogGrowing, eval_time: 30m}
      - alertname: FairlaneBacklogGrowing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, queue: q, group: g}
            exp_annotations: {summary: "The backlog of q/g keeps growing, and has 5k messages."}
      - {alertname: FairlaneBacklogGrowing, eval_time: 50m}

  - name: a backlog is large but steady, small, seconds of work, or of dead letters
    interval: 1m
    input_series:
      - {series: 'fairlane_backlog_messages{queue="steady", client="c"}', values: 1000000x60}
      - {series: 'fairlane_acked_messages_total{queue="steady", client="c"}', values: 0+100x60}
      - {series: 'fairlane_backlog_messages{queue="small", client="c"}', values: 0+1x60}
      - {series: 'fairlane_acked_messages_total{queue="small", client="c"}', values: 0x60}
      - {series: 'fairlane_backlog_messages{queue="fast", client="c"}', values: 1000+100x60}
      - {series: 'fairlane_acked_messages_total{queue="fast", client="c"}', values: 0+60000x60}
      - {series: 'fairlane_backlog_messages{queue="q-dead", client="c"}', values: 1000+100x60}
      - {series: 'fairlane_acked_messages_total{queue="q-dead", client="c"}', values: 0x60}
    alert_rule_test:
      - {alertname: FairlaneBacklogGrowing, eval_time: 60m}

  - name: a dead letter comes from a known client, or is the first that is seen of a new one
    interval: 1m
    input_series:
      - {series: 'fairlane_dead_lettered_messages_total{queue="old", group="g", client="c"}', values: 3x20 4}
      - {series: 'fairlane_dead_lettered_messages_total{queue="new", group="g", client="c"}', values: _x20 1}
    alert_rule_test:
      - alertname: FairlaneDeadLetters
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, queue: old, group: g}
            exp_annotations: {summary: Messages of old/g have become dead letters.}
          - exp_labels: {severity: warning, queue: new, group: g}
            exp_annotations: {summary: Messages of new/g have become dead letters.}

  - name: dead letters are long past, the broker restarts, or a new client has none
    interval: 1m
    input_series:
      - {series: 'fairlane_dead_lettered_messages_total{queue="past", client="c"}', values: 0 3x20}
      - {series: 'fairlane_dead_lettered_messages_total{queue="restart", client="c"}', values: 3x18 0x2}
      - {series: 'fairlane_dead_lettered_messages_total{queue="new", client="c"}', values: _x20 0}
    alert_rule_test:
      - {alertname: FairlaneDeadLetters, eval_time: 21m}

  - name: a queue is damaged
    interval: 1m
    input_series:
      - {series: 'fairlane_queue_damaged{queue="q"}', values: 0 1}
    alert_rule_test:
      - alertname: FairlaneQueueDamaged
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, queue: q}
            exp_annotations: {summary: Queue q refuses service because its files are damaged.}

  - name: a queue has been repaired
    interval: 1m
    input_series:
      - {series: 'fairlane_queue_damaged{queue="q"}', values: 1 0}
    alert_rule_test:
      - {alertname: FairlaneQueueDamaged, eval_time: 1m}

  - name: the broker does not answer, and then its target is gone
    interval: 1m
    input_series:
      - {series: 'up{job="fairlane", instance="b"}', values: 1 0 0 0 stale}
    alert_rule_test:
      - alertname: FairlaneDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fairlane, instance: b}
            exp_annotations: {summary: The broker at b cannot be scraped.}
      - alertname: FairlaneDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: fairlane}
            exp_annotations: {summary: The broker cannot be scraped.}

  - name: the broker restarts, and another job is down
    interval: 1m
    input_series:
      - {series: 'up{job="fairlane", instance="b"}', values: 1 0 0 1}
      - {series: 'up{job="other", instance="b"}', values: 0x3}
    alert_rule_test:
      - {alertname: FairlaneDown, eval_time: 2m}
      - {alertname: FairlaneDown, eval_time: 3m}

  - name: queues fill one disk, and another program a second
    interval: 1m
    input_series:
      - {series: 'fairlane_disk_free_bytes{instance="queues"}', values: 2147483648x2}
      - {series: 'fairlane_disk_bytes{instance="queues", queue="a"}', values: 3300000000x2}
      - {series: 'fairlane_disk_bytes{instance="queues", queue="b"}', values: 3300000000x2}
      - {series: 'fairlane_disk_free_bytes{instance="shared"}', values: 209715200x2}
    alert_rule_test:
      - alertname: FairlaneDiskLow
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: queues}
            exp_annotations: {summary: The disk of queues has 2GiB free.}
          - exp_labels: {severity: critical, instance: shared}
            exp_annotations: {summary: The disk of shared has 200MiB free.}

  - name: both disks have just enough room
    interval: 1m
    input_series:
      - {series: 'fairlane_disk_free_bytes{instance="queues"}', values: 2147483648x2}
      - {series: 'fairlane_disk_bytes{instance="queues", queue="a"}', values: 6400000000x2}
      - {series: 'fairlane_disk_free_bytes{instance="shared"}', values: 270000000x2}
    alert_rule_test:
      - {alertname: FairlaneDiskLow, eval_time: 2m}

  - name: the disk is full in three hours
    interval: 1m
    input_series:
      - {series: 'fairlane_disk_free_bytes{instance="b"}', values: 22000000000-100000000x40}
    alert_rule_test:
      - alertname: FairlaneDiskFilling
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations: {summary: At this rate the disk of b is full within four hours.}

  - name: a disk is full in five hours, or has taken one burst
    interval: 1m
    input_series:
      - {series: 'fairlane_disk_free_bytes{instance="slow"}', values: 34000000000-100000000x40}
      - {series: 'fairlane_disk_free_bytes{instance="burst"}', values: 20000000000x9 15000000000x30}
    alert_rule_test:
      - {alertname: FairlaneDiskFilling, eval_time: 39m}
      - {alertname: FairlaneDiskFilling, eval_time: 40m}

  - name: a sync fails
    interval: 1m
    input_series:
      - {series: 'fairlane_disk_errors_total{instance="b"}', values: 0 1}
    alert_rule_test:
      - alertname: FairlaneDiskErrors
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: {summary: Reads or writes fail on the disk of b.}

  - name: a sync failed long ago
    interval: 1m
    input_series:
      - {series: 'fairlane_disk_errors_total{instance="b"}', values: 0 1x16}
    alert_rule_test:
      - {alertname: FairlaneDiskErrors, eval_time: 17m}

  - name: connections keep being refused
    interval: 1m
    input_series:
      - {series: 'fairlane_refusals_total{instance="b", reason="too_many_connections"}', values: 0+5x15}
    alert_rule_test:
      - alertname: FairlaneAtLimit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, reason: too_many_connections}
            exp_annotations: {summary: The broker at b keeps refusing calls with too_many_connections.}

  - name: a quota does its work, and memory is full for a moment
    interval: 1m
    input_series:
      - {series: 'fairlane_refusals_total{instance="b", reason="quota_exceeded"}', values: 0+5x15}
      - {series: 'fairlane_refusals_total{instance="b", reason="memory_full"}', values: 0 900x14}
    alert_rule_test:
      - {alertname: FairlaneAtLimit, eval_time: 4m}
      - {alertname: FairlaneAtLimit, eval_time: 15m}

  - name: a reload fails
    interval: 1m
    input_series:
      - {series: 'fairlane_reloads_total{instance="b", result="failed"}', values: 0 1}
    alert_rule_test:
      - alertname: FairlaneReloadFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, result: failed}
            exp_annotations:
              summary: The broker at b refused new access or TLS files, and keeps the old.

  - name: a reload works
    interval: 1m
    input_series:
      - {series: 'fairlane_reloads_total{instance="b", result="failed"}', values: 0 0}
      - {series: 'fairlane_reloads_total{instance="b", result="ok"}', values: 0 1}
    alert_rule_test:
      - {alertname: FairlaneReloadFailed, eval_time: 1m}

  - name: a broker is down, and another has lost etcd
    interval: 1m
    input_series:
      - {series: 'fairlane_cluster_etcd_up{instance="a"}', values: 1x15}
      - {series: 'fairlane_cluster_etcd_up{instance="b"}', values: 0x15}
      - {series: 'fairlane_cluster_unavailable_partitions{instance="a"}', values: 2x15}
      - {series: 'fairlane_cluster_unavailable_partitions{instance="b"}', values: 0x15}
      - {series: 'fairlane_cluster_moving_partitions{instance="a"}', values: 1x15}
      - {series: 'fairlane_cluster_moved_bytes_total{instance="a"}', values: 7x15}
    alert_rule_test:
      - alertname: FairlaneEtcdUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: {summary: The broker at b cannot use etcd.}
      - alertname: FairlaneQueuesUnavailable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: 2 queue(s) or partition(s) wait for a broker that is down.}
      - alertname: FairlaneMoveStuck
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "1 queue(s) or partition(s) are to move, and nothing is copied."}

  - name: etcd holds an election, a broker restarts and a long move goes on
    interval: 1m
    input_series:
      - {series: 'fairlane_cluster_etcd_up{instance="a"}', values: 1x14 0}
      - {series: 'fairlane_cluster_unavailable_partitions{instance="a"}', values: 0x14 2}
      - {series: 'fairlane_cluster_moving_partitions{instance="a"}', values: 1x15}
      - {series: 'fairlane_cluster_moved_bytes_total{instance="b"}', values: 0+1000x15}
    alert_rule_test:
      - {alertname: FairlaneEtcdUnreachable, eval_time: 15m}
      - {alertname: FairlaneQueuesUnavailable, eval_time: 15m}
      - {alertname: FairlaneMoveStuck, eval_time: 15m}

  - name: partitions fill a disk
    interval: 1m
    input_series:
      - {series: 'fairlane_disk_free_bytes{instance="b"}', values: 1073741824x5}
      - {series: 'fairlane_disk_bytes{instance="b", queue="q", partition="0"}', values: 2147483648x5}
      - {series: 'fairlane_disk_bytes{instance="b", queue="q", partition="1"}', values: 2147483648x5}
    alert_rule_test:
      - alertname: FairlaneDiskLow
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: {summary: The disk of b has 1GiB free.}

  # The rest is about what Prometheus itself adds or misses: labels of targets, gaps, restarts and first samples.
  - name: a move goes on between pods, also while its target cannot be scraped
    interval: 1m
    input_series:
      - {series: 'fairlane_cluster_moving_partitions{job="a", instance="0", pod="0"}', values: 1x20}
      - {series: 'fairlane_cluster_moving_partitions{job="a", instance="1", pod="1"}', values: 1x20}
      - {series: 'fairlane_cluster_moved_bytes_total{job="a", instance="0", pod="0"}', values: 0x20}
      - {series: 'fairlane_cluster_moved_bytes_total{job="a", instance="1", pod="1"}', values: 0+1000x20}
      - {series: 'fairlane_cluster_brokers{job="b", instance="0", state="up"}', values: 1x20}
      - {series: 'fairlane_cluster_brokers{job="b", instance="0", state="draining"}', values: 1x20}
      - {series: 'fairlane_cluster_moving_partitions{job="b", instance="0"}', values: 1x20}
      - {series: 'fairlane_cluster_moved_bytes_total{job="b", instance="0"}', values: 0x20}
      - {series: 'fairlane_cluster_moved_bytes_total{job="b", instance="1"}', values: 0 1000 stale}
    alert_rule_test:
      - {alertname: FairlaneMoveStuck, eval_time: 20m}

  - name: one of two clusters is in trouble, and its pods raise each alert once
    interval: 1m
    input_series:
      - {series: 'fairlane_cluster_unavailable_partitions{namespace="ill", pod="0"}', values: 2x15}
      - {series: 'fairlane_cluster_unavailable_partitions{namespace="ill", pod="1"}', values: 2x15}
      - {series: 'fairlane_cluster_moving_partitions{namespace="ill", pod="0"}', values: 1x15}
      - {series: 'fairlane_cluster_moving_partitions{namespace="ill", pod="1"}', values: 1x15}
      - {series: 'fairlane_cluster_moved_bytes_total{namespace="ill", pod="0"}', values: 0x15}
      - {series: 'fairlane_cluster_moved_bytes_total{namespace="ill", pod="1"}', values: 0x15}
      - {series: 'fairlane_cluster_brokers{namespace="ill", pod="0", state="up"}', values: 2x15}
      - {series: 'fairlane_cluster_brokers{namespace="ill", pod="0", state="down"}', values: 1x15}
      - {series: 'fairlane_cluster_moved_bytes_total{namespace="well", pod="0"}', values: 0+1000x15}
    alert_rule_test:
      - alertname: FairlaneQueuesUnavailable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: ill}
            exp_annotations: {summary: 2 queue(s) or partition(s) wait for a broker that is down.}
      - alertname: FairlaneMoveStuck
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: ill}
            exp_annotations: {summary: "1 queue(s) or partition(s) are to move, and nothing is copied."}

  - name: old counts return after a short or a long gap in scraping, or Prometheus is new
    interval: 1m
    input_series:
      - {series: 'up{instance="short"}', values: 1x79 0x4 1x30}
      - {series: 'fairlane_dead_lettered_messages_total{instance="short"}', values: 3x79 stale _x4 3x30}
      - {series: 'fairlane_disk_errors_total{instance="short"}', values: 3x79 stale _x4 3x30}
      - {series: 'fairlane_reloads_total{instance="short", result="failed"}', values: 3x79 stale _x4 3x30}
      - {series: 'up{instance="long"}', values: 1 0x83 1x30}
      - {series: 'fairlane_dead_lettered_messages_total{instance="long"}', values: 3 stale _x83 3x30}
      - {series: 'up{instance="new"}', values: _x85 1x30}
      - {series: 'process_start_time_seconds{instance="new"}', values: _x85 0x30}
      - {series: 'fairlane_dead_lettered_messages_total{instance="new"}', values: _x85 3x30}
      - {series: 'fairlane_disk_errors_total{instance="new"}', values: _x85 3x30}
    alert_rule_test:
      - {alertname: FairlaneDeadLetters, eval_time: 86m}
      - {alertname: FairlaneDeadLetters, eval_time: 97m}
      - {alertname: FairlaneDiskErrors, eval_time: 86m}
      - {alertname: FairlaneDiskErrors, eval_time: 97m}
      - {alertname: FairlaneReloadFailed, eval_time: 97m}

  - name: counters rise or begin during a gap that is longer than the window
    interval: 1m
    input_series:
      - {series: 'up{instance="b"}', values: 1x19 0x19 1x20}
      - series: 'fairlane_dead_lettered_messages_total{instance="b", queue="old", group="g"}'
        values: 3x19 stale _x19 4x20
      - series: 'fairlane_dead_lettered_messages_total{instance="b", queue="new", group="g"}'
        values: _x40 1x20
      - {series: 'fairlane_disk_errors_total{instance="b"}', values: 0x19 stale _x19 1x20}
      - {series: 'fairlane_reloads_total{instance="b", result="failed"}', values: 0x19 stale _x19 1x20}
    alert_rule_test:
      - alertname: FairlaneDeadLetters
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, queue: old, group: g}
            exp_annotations: {summary: Messages of old/g have become dead letters.}
          - exp_labels: {severity: warning, instance: b, queue: new, group: g}
            exp_annotations: {summary: Messages of new/g have become dead letters.}
      - alertname: FairlaneDiskErrors
        eval_time: 41m
        exp_alerts: &disk_errors
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: {summary: Reads or writes fail on the disk of b.}
      - alertname: FairlaneReloadFailed
        eval_time: 41m
        exp_alerts: &reload_failed
          - exp_labels: {severity: warning, instance: b, result: failed}
            exp_annotations:
              summary: The broker at b refused new access or TLS files, and keeps the old.
      - {alertname: FairlaneDeadLetters, eval_time: 56m}
      - {alertname: FairlaneDiskErrors, eval_time: 56m}
      - {alertname: FairlaneReloadFailed, eval_time: 56m}

  - name: a broker restarts, and its counters are back at their old values before the next scrape
    interval: 1m
    input_series:
      - {series: 'up{instance="b"}', values: 1x50}
      - {series: 'process_start_time_seconds{instance="b"}', values: 0x29 1790x20}
      - {series: 'fairlane_dead_lettered_messages_total{instance="b", queue="q", group="g"}', values: 1x50}
      - {series: 'fairlane_disk_errors_total{instance="b"}', values: 1x50}
      - {series: 'fairlane_reloads_total{instance="b", result="failed"}', values: 1x50}
    alert_rule_test:
      - alertname: FairlaneDeadLetters
        eval_time: 30m
        exp_alerts: &dead_letters
          - exp_labels: {severity: warning, instance: b, queue: q, group: g}
            exp_annotations: {summary: Messages of q/g have become dead letters.}
      - {alertname: FairlaneDiskErrors, eval_time: 30m, exp_alerts: *disk_errors}
      - {alertname: FairlaneReloadFailed, eval_time: 30m, exp_alerts: *reload_failed}
      - {alertname: FairlaneDeadLetters, eval_time: 46m}
      - {alertname: FairlaneDiskErrors, eval_time: 46m}

  - name: an idle client loses its series, and returns with as many dead letters as before
    interval: 1m
    input_series:
      - {series: 'up{instance="b"}', values: 1x40}
      - series: 'fairlane_dead_lettered_messages_total{instance="b", queue="q", group="g"}'
        values: 1x9 stale _x29 1
    alert_rule_test:
      - {alertname: FairlaneDeadLetters, eval_time: 40m, exp_alerts: *dead_letters}

  - name: slow jobs are acked before a move, during a gap in scraping, or before a client's first scrape
    interval: 1m
    input_series:
      - {series: 'fairlane_oldest_message_age_seconds{queue="moved", pod="1"}', values: _x20 7200+60x10}
      - {series: 'fairlane_acked_messages_total{queue="moved", pod="1", client="c"}', values: _x20 0x10}
      - {series: 'fairlane_oldest_message_age_seconds{queue="gap"}', values: 0 stale _x18 7200+60x10}
      - {series: 'fairlane_acked_messages_total{queue="gap", client="c"}', values: 5 stale _x18 7x10}
      - {series: 'fairlane_oldest_message_age_seconds{queue="first"}', values: 0+60x30}
      - {series: 'fairlane_acked_messages_total{queue="first", client="c"}', values: _x20 1x10}
    alert_rule_test:
      - {alertname: FairlaneGroupStalled, eval_time: 30m}

  - name: a failed scrape neither ends an alert nor restarts its wait
    interval: 1m
    input_series:
      - {series: 'fairlane_backlog_messages{queue="q", group="g", client="c"}', values: 1000+100x38 stale 5000}
      - {series: 'fairlane_in_flight_messages{queue="q", group="g", client="c"}', values: 0x38 stale 0}
      - {series: 'fairlane_acked_messages_total{queue="q", group="g", client="c"}', values: 0x38 stale 0}
      - {series: 'fairlane_delivered_messages_total{queue="q", group="g", client="c"}', values: 0x38 stale 0}
      - {series: 'fairlane_client_share_ratio{queue="q", group="g", client="c"}', values: 0x38 stale 0}
      - {series: 'fairlane_client_entitled_ratio{queue="q", group="g", client="c"}', values: 1x38 stale 1}
      - {series: 'fairlane_oldest_message_age_seconds{queue="q", group="g"}', values: 0+60x38 stale 2400}
      - {series: 'fairlane_redelivered_messages_total{queue="q", group="g", client="c"}', values: 0+1x38 stale 40}
      - {series: 'fairlane_queue_damaged{queue="d"}', values: 1x38 stale 1}
    alert_rule_test:
      - alertname: FairlaneQueueDamaged
        eval_time: 39m
        exp_alerts:
          - exp_labels: {severity: critical, queue: d}
            exp_annotations: {summary: Queue d refuses service because its files are damaged.}
      - alertname: FairlaneBacklogGrowing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, queue: q, group: g}
            exp_annotations: {summary: "The backlog of q/g keeps growing, and has 5k messages."}
      - alertname: FairlaneClientStarved
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, queue: q, group: g, client: c}
            exp_annotations: {summary: Client c gets less than half of its due share of q/g.}
      - alertname: FairlaneGroupStalled
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, queue: q, group: g}
            exp_annotations: {summary: "Nothing of q/g is acked, and its oldest message has waited 40m 0s."}
      - alertname: FairlaneSourceStuck
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, queue: q, group: g}
            exp_annotations:
              summary: The oldest message of q/g does not move, and deliveries keep failing.
