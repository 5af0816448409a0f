// The shards count in plain integers, and prometheus-cpp sees the figures only here, once for each scrape:
// its own counters would cost a compare-and-swap or a lock on the message path.
#include <deque>
#include <limits>

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include "server/metrics/snapshot.hpp"
#include "server/model/partition_names.hpp"

namespace fairlane::metrics {
namespace {

using prometheus::MetricType;
using Labels = std::vector<prometheus::ClientMetric::Label>;

class Family {
 public:
  Family(const char* name, MetricType type, const char* help) : family_{{name, help, type, {}}} {}

  template <class Number>
  void add(const Labels& labels, Number value) {
    prometheus::ClientMetric& metric = series(labels);
    (family_.front().type == MetricType::Counter ? metric.counter.value : metric.gauge.value) =
        static_cast<double>(value);
  }

  void add(const Labels& labels, const model::WaitHistogram& wait) {
    auto& histogram = series(labels).histogram;
    histogram.sample_sum = wait.sum_seconds;
    const auto& bounds = model::WaitHistogram::upper_bounds;
    for (std::size_t i = 0; i < wait.counts.size(); ++i) {
      histogram.sample_count += wait.counts[i];
      histogram.bucket.push_back(
          {histogram.sample_count, i < bounds.size() ? bounds[i] : std::numeric_limits<double>::infinity()});
    }
  }

  void add_each(const char* label, const Snapshot::Counts& counts) {
    for (const auto& [value, count] : counts) add({{label, std::string(value)}}, count);
  }

  std::vector<std::string> take() {
    if (!family_.front().metric.empty() || parts_.empty()) serialize();
    return std::move(parts_);
  }

 private:
  // A series takes ten times as much memory before it is text, and there may be millions.
  static constexpr std::size_t series_per_part = 256;

  void serialize() {
    std::string text = prometheus::TextSerializer().Serialize(family_);
    // Only the first part keeps the lines HELP and TYPE.
    if (!parts_.empty()) text.erase(0, text.find('\n', text.find('\n') + 1) + 1);
    parts_.push_back(std::move(text));
    family_.front().metric.clear();
  }

  prometheus::ClientMetric& series(const Labels& labels) {
    if (family_.front().metric.size() == series_per_part) serialize();
    prometheus::ClientMetric& metric = family_.front().metric.emplace_back();
    metric.label = labels;
    // So a sum by queue covers all of its partitions.
    if (!labels.empty() && labels.front().name == "queue" &&
        model::queue_of(labels.front().value) != labels.front().value) {
      metric.label.front().value = model::queue_of(labels.front().value);
      metric.label.push_back({"partition", std::to_string(model::number_of(labels.front().value))});
    }
    return metric;
  }

  // Just one, in the form that the serializer takes.
  std::vector<prometheus::MetricFamily> family_;
  std::vector<std::string> parts_;
};

class Families {
 public:
  Family& counter(const char* name, const char* help) {
    return all_.emplace_back(name, MetricType::Counter, help);
  }
  Family& gauge(const char* name, const char* help) {
    return all_.emplace_back(name, MetricType::Gauge, help);
  }
  Family& histogram(const char* name, const char* help) {
    return all_.emplace_back(name, MetricType::Histogram, help);
  }

  std::string serialize() {
    std::deque<std::string> parts;
    std::size_t size = 0;
    for (Family& family : all_) {
      for (std::string& part : family.take()) size += parts.emplace_back(std::move(part)).size();
    }
    std::string text;
    text.reserve(size);
    for (; !parts.empty(); parts.pop_front()) text += parts.front();
    return text;
  }

 private:
  std::deque<Family> all_;
};

void add_publishers(Families& out, const std::vector<model::QueueStats>& queues) {
  auto& messages = out.counter("fairlane_published_messages_total", "Messages stored.");
  auto& bytes = out.counter("fairlane_published_bytes_total", "Payload and header bytes stored.");
  auto& duplicates =
      out.counter("fairlane_duplicate_messages_total", "Messages sent again, and not stored again.");
  auto& throttled =
      out.counter("fairlane_throttled_total", "Times that a quota paused a stream or refused a request.");
  for (const model::QueueStats& queue : queues) {
    for (const auto& [client, counters] : queue.publishers) {
      const Labels labels{{"queue", queue.name}, {"client", client}};
      messages.add(labels, counters.messages);
      bytes.add(labels, counters.bytes);
      duplicates.add(labels, counters.duplicates);
      throttled.add(labels, counters.throttled);
    }
  }
}

void add_clients(Families& out, const std::vector<model::QueueStats>& queues) {
  auto& delivered =
      out.counter("fairlane_delivered_messages_total", "Messages handed out, redeliveries included.");
  auto& redelivered = out.counter("fairlane_redelivered_messages_total", "Messages handed out again.");
  // In the order of model::Disposition.
  const std::array finished{
      &out.counter("fairlane_acked_messages_total", "Messages acked."),
      &out.counter("fairlane_dead_lettered_messages_total", "Messages moved to the dead-letter queue."),
      &out.counter("fairlane_expired_messages_total", "Messages that outlived message_ttl."),
      &out.counter("fairlane_purged_messages_total", "Messages purged, skipped or redriven.")};
  auto& worker_time =
      out.counter("fairlane_worker_seconds_total", "Time that messages have spent in flight.");
  auto& backlog = out.gauge("fairlane_backlog_messages", "Messages not yet acked, those in flight included.");
  auto& in_flight = out.gauge("fairlane_in_flight_messages", "Messages that consumers hold.");
  auto& wait =
      out.histogram("fairlane_wait_seconds",
                    "Time from storing a message, or the end of its delay, to first handing it out.");
  auto& share =
      out.gauge("fairlane_client_share_ratio", "The client's part of the service of the last 10 s.");
  auto& entitled =
      out.gauge("fairlane_client_entitled_ratio", "The part of that service that the client was due.");
  auto& consumed =
      out.counter("fairlane_consumer_delivered_messages_total", "Messages handed to a consuming client.");

  for (const model::QueueStats& queue : queues) {
    for (const model::GroupStats& group : queue.groups) {
      for (const model::ClientStats& client : group.clients) {
        const model::GroupCounters& counters = client.counters;
        if (counters.subscribed)
          consumed.add({{"queue", queue.name}, {"group", group.name}, {"consumer", client.label}},
                       counters.consumed);
        if (!counters.received) continue;
        const Labels labels{{"queue", queue.name}, {"group", group.name}, {"client", client.label}};
        delivered.add(labels, counters.delivered);
        redelivered.add(labels, counters.redelivered);
        for (std::size_t disposition = 0; disposition < finished.size(); ++disposition)
          finished[disposition]->add(labels, counters.finished[disposition]);
        worker_time.add(labels, counters.worker_seconds);
        backlog.add(labels, client.backlog);
        in_flight.add(labels, client.in_flight);
        wait.add(labels, counters.wait);
        share.add(labels, client.share);
        entitled.add(labels, client.entitled);
      }
    }
  }
}

void add_queues(Families& out, const std::vector<model::QueueStats>& queues) {
  auto& fairness = out.gauge("fairlane_fairness_index",
                             "Jain's index of service received over service due in the last 10 s.");
  auto& consumers =
      out.gauge("fairlane_consumers", "Subscribed consumers, and pulls that wait or hold messages.");
  auto& halted = out.gauge("fairlane_halted_sources", "Sources that wait for an operator to resume them.");
  auto& oldest = out.gauge("fairlane_oldest_message_age_seconds",
                           "The age of the oldest unacked message that is not delayed.");
  auto& sources = out.gauge("fairlane_sources", "Sources with unacked messages.");
  auto& paused =
      out.gauge("fairlane_paused_publishers", "Publish streams that wait for room or for a quota.");
  auto& memory =
      out.gauge("fairlane_queue_memory_bytes", "Memory that the queue's messages and sources take.");
  for (const model::QueueStats& queue : queues) {
    for (const model::GroupStats& group : queue.groups) {
      const Labels in_group{{"queue", queue.name}, {"group", group.name}};
      fairness.add(in_group, group.fairness_index);
      consumers.add(in_group, group.consumers);
      halted.add(in_group, group.halted_sources);
      oldest.add(in_group, std::chrono::duration<double>(group.oldest_wait()).count());
    }
    const Labels of_queue{{"queue", queue.name}};
    sources.add(of_queue, queue.totals.sources);
    paused.add(of_queue, queue.totals.paused_publishers);
    memory.add(of_queue, queue.totals.memory_bytes);
  }
}

void add_disk(Families& out, const Snapshot& snapshot) {
  auto& bytes = out.gauge("fairlane_disk_bytes", "The size of the queue's segments and indexes.");
  auto& damaged = out.gauge("fairlane_queue_damaged", "1 if the queue refuses service because of its files.");
  for (const QueueLocation& queue : snapshot.locations) {
    bytes.add({{"queue", queue.name}}, queue.bytes);
    damaged.add({{"queue", queue.name}}, queue.damaged);
  }
  out.gauge("fairlane_disk_free_bytes", "Free space on the data directory's file system.")
      .add({}, snapshot.free_disk);
  out.counter("fairlane_disk_errors_total", "Commits, reads and maintenance steps that failed.")
      .add({}, snapshot.disk_errors);
  out.histogram("fairlane_sync_seconds", "Time that a sync of a file or a directory takes.")
      .add({}, snapshot.syncs);
}

void add_broker(Families& out, const Snapshot& snapshot) {
  auto& shards = out.gauge("fairlane_shard_info", "Where each shard runs, as the kernel reports it.");
  for (std::size_t i = 0; i < snapshot.shards.size(); ++i) {
    const ShardInfo& shard = snapshot.shards[i];
    shards.add({{"shard", std::to_string(i)},
                {"numa_node", std::to_string(shard.numa_node)},
                {"cpus", shard.cpus},
                {"pinned", shard.pinned ? "true" : "false"}},
               1);
  }
  auto& locations = out.gauge("fairlane_queue_info", "The shard that each queue lives on.");
  for (const QueueLocation& queue : snapshot.locations) {
    locations.add({{"queue", queue.name},
                   {"shard", std::to_string(queue.shard)},
                   {"numa_node", std::to_string(snapshot.shards[queue.shard].numa_node)}},
                  1);
  }
  out.gauge("fairlane_memory_limit_bytes", "The most memory for messages, queues, calls and connections.")
      .add({}, snapshot.memory_limit);
  out.gauge("fairlane_connections", "Open gRPC connections.").add({}, snapshot.connections);
  out.gauge("fairlane_streams", "Open calls.").add_each("rpc", snapshot.streams_by_rpc);
  out.counter("fairlane_refusals_total", "Calls that the broker ended with an error.")
      .add_each("reason", snapshot.refusals_by_reason);
  out.gauge("fairlane_memory_bytes", "Memory that counts against the limits.")
      .add_each("use", snapshot.memory_by_use);
  out.gauge("fairlane_limit", "Each limit as it applies.").add_each("limit", snapshot.limits);
  out.counter("fairlane_limit_hits_total", "Times that a limit refused something or made room for it.")
      .add_each("limit", snapshot.hits_by_limit);
  out.counter("fairlane_reloads_total", "Reloads of the access and TLS files.")
      .add_each("result", snapshot.reloads_by_result);
  out.counter("fairlane_log_suppressed_total", "Lines left out of the log by its rate limit.")
      .add({}, snapshot.suppressed_log_lines);

  out.counter("process_cpu_seconds_total", "User and system CPU time.").add({}, snapshot.process.cpu_seconds);
  out.gauge("process_resident_memory_bytes", "Resident memory.").add({}, snapshot.process.resident_bytes);
  out.gauge("process_virtual_memory_bytes", "Virtual memory.").add({}, snapshot.process.virtual_bytes);
  out.gauge("process_start_time_seconds", "When the process started, in seconds since 1970.")
      .add({}, snapshot.process.start_seconds);
}

void add_cluster(Families& out, const ClusterInfo& cluster) {
  out.gauge("fairlane_cluster_info", "This broker's name in its cluster.")
      .add({{"broker", cluster.broker}}, 1);
  out.gauge("fairlane_cluster_brokers", "The brokers of the cluster, as this one sees them.")
      .add_each("state", {{"up", cluster.up}, {"draining", cluster.draining}, {"down", cluster.down}});
  auto& epochs =
      out.gauge("fairlane_cluster_epoch", "The epoch of each queue or partition that this broker serves.");
  for (const auto& [name, epoch] : cluster.epochs) epochs.add({{"queue", name}}, epoch);
  out.gauge("fairlane_cluster_unavailable_partitions", "Queues and partitions whose broker is down.")
      .add({}, cluster.unavailable_partitions);
  out.gauge("fairlane_cluster_moving_partitions", "Queues and partitions that are moving.")
      .add({}, cluster.moving_partitions);
  out.counter("fairlane_cluster_moves_total", "Queues and partitions that have moved to this broker.")
      .add({}, cluster.finished_moves);
  out.counter("fairlane_cluster_moved_bytes_total", "Bytes that this broker has fetched for moves.")
      .add({}, cluster.fetched_bytes);
  out.counter("fairlane_cluster_forwarded_calls_total",
              "Calls that this broker has made to others for its clients.")
      .add({}, cluster.forwarded_calls);
  out.counter("fairlane_cluster_forwarded_requests_total", "The requests of those calls.")
      .add({}, cluster.forwarded_requests);
  out.gauge("fairlane_cluster_etcd_up", "1 while this broker can use etcd.").add({}, cluster.etcd_usable);
  out.counter("fairlane_cluster_etcd_requests_total", "Calls to etcd.").add({}, cluster.etcd_requests);
  out.counter("fairlane_cluster_etcd_errors_total", "Calls to etcd that failed.")
      .add({}, cluster.etcd_failures);
}

}  // namespace

std::string render(const Snapshot& snapshot) {
  Families families;
  add_publishers(families, snapshot.queues);
  add_clients(families, snapshot.queues);
  add_queues(families, snapshot.queues);
  add_disk(families, snapshot);
  add_broker(families, snapshot);
  if (snapshot.cluster) add_cluster(families, *snapshot.cluster);
  return families.serialize();
}

}  // namespace fairlane::metrics
