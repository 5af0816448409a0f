#include "server/service/admin/describe.hpp"

#include <map>

#include "server/model/partition_names.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

// Owners describe each queue that they are asked about, so they are asked about no more than a response
// holds.
constexpr std::size_t max_page_bytes = 2U << 20;

// The shares are weighted by the service that they are parts of.
void add_clients(const GroupStats& part, GroupStats& sum) {
  const double served = sum.served + part.served;
  const auto weight = [served](const GroupStats& group) { return served > 0 ? group.served / served : 0; };
  std::map<std::string, ClientStats> clients;
  for (const GroupStats* group : {static_cast<const GroupStats*>(&sum), &part}) {
    for (const ClientStats& client : group->clients) {
      if (!client.counters.received) continue;
      ClientStats& total = clients[client.label];
      total.counters.received = true;
      std::ranges::transform(total.counters.finished, client.counters.finished,
                             total.counters.finished.begin(), std::plus());
      std::ranges::transform(total.counters.wait.counts, client.counters.wait.counts,
                             total.counters.wait.counts.begin(), std::plus());
      total.counters.wait.sum_seconds += client.counters.wait.sum_seconds;
      total.published += client.published;
      total.backlog += client.backlog;
      total.in_flight += client.in_flight;
      total.paused_publishers += client.paused_publishers;
      total.share += client.share * weight(*group);
      total.entitled += client.entitled * weight(*group);
      total.oldest_wait = std::max(total.oldest_wait, client.oldest_wait);
    }
  }
  sum.served = served;
  sum.clients.clear();
  for (auto& [label, client] : clients) sum.clients.emplace_back(std::move(client)).label = label;
}

// A consumer is subscribed to every partition, so it is counted by the one that has the most.
void add_partition(const QueueStats& part, QueueStats& sum) {
  sum.totals.backlog_messages += part.totals.backlog_messages;
  sum.totals.backlog_bytes += part.totals.backlog_bytes;
  sum.totals.in_flight_messages += part.totals.in_flight_messages;
  sum.totals.consumers = std::max(sum.totals.consumers, part.totals.consumers);
  for (const GroupStats& group : part.groups) {
    const auto total = std::ranges::find(sum.groups, group.name, &GroupStats::name);
    if (total == sum.groups.end()) {
      sum.groups.push_back(group);
      continue;
    }
    total->backlog += group.backlog;
    total->in_flight += group.in_flight;
    total->consumers = std::max(total->consumers, group.consumers);
    total->halted_sources += group.halted_sources;
    total->fairness_index = std::min(total->fairness_index, group.fairness_index);
    add_clients(group, *total);
  }
}

QueueDescription combine(const Context& context, const EntryRef& queue,
                         const std::vector<PartitionReport>& reports, bool accept_missing) {
  QueueDescription description{queue->config->name, queue->config};
  const bool clustered = context.worker.catalog.clustered();
  if (clustered) description.placements = queue->partitions;
  for (std::uint32_t number = 0; number < reports.size(); ++number) {
    const PartitionReport& report = reports[number];
    if (report.stats.ok()) {
      add_partition(*report.stats, description.stats);
    } else if (!(accept_missing && report.missing) &&
               (!description.fault || description.fault->reason == Reason::moved)) {
      description.fault = explain(context, queue, number, report.stats.refusal());
    }
  }
  if (description.fault) description.stats = {};
  // A single broker knows the config only from the files that are at fault.
  if (description.fault && !clustered) description.config = nullptr;
  return description;
}

}  // namespace

void describe_all(const ContextRef& context, const std::vector<EntryRef>& queues,
                  const DescribeOptions& options,
                  const std::function<void(std::vector<QueueDescription>)>& done) {
  if (queues.empty()) return done({});
  struct Asked {
    std::vector<PartitionAddress> partitions;
    // Where the report of each goes.
    std::vector<PartitionReport*> reports;
  };
  const auto reports = std::make_shared<std::vector<std::vector<PartitionReport>>>(queues.size());
  std::map<std::string, Asked> by_broker;
  std::uint64_t revision = options.revision;
  for (std::size_t i = 0; i < queues.size(); ++i) {
    (*reports)[i].resize(queues[i]->partitions.size());
    for (const std::uint32_t number : all_partitions(*queues[i])) {
      const Placement& placement = queues[i]->partitions[number];
      Asked& asked = by_broker[placement.broker];
      asked.partitions.push_back(
          {placement.broker, partition_name(*queues[i]->config, number), placement.epoch});
      asked.reports.push_back(&(*reports)[i][number]);
      revision = std::max(revision, placement.epoch);
    }
  }

  const auto missing = std::make_shared<std::size_t>(by_broker.size());
  for (auto& [broker, asked] : by_broker) {
    const auto take = [=, places = std::move(asked.reports)](std::vector<PartitionReport> part) {
      for (std::size_t i = 0; i < part.size(); ++i) *places[i] = std::move(part[i]);
      if (--*missing != 0) return;
      std::vector<QueueDescription> descriptions;
      descriptions.reserve(queues.size());
      for (std::size_t i = 0; i < queues.size(); ++i)
        descriptions.push_back(combine(*context, queues[i], (*reports)[i], options.accept_missing));
      done(std::move(descriptions));
    };
    host_of(*context, broker)
        .report(context, std::move(asked.partitions), options.detail, revision, context->on_loop(take));
  }
}

void describe(const ContextRef& context, const EntryRef& queue, const DescribeOptions& options,
              const Done<QueueDescription>& done) {
  const EntryRef current = latest(*context, queue);
  if (!current) return done(unknown_queue(queue->config->name));
  describe_all(context, {current}, options, [=](std::vector<QueueDescription> described) {
    const Outcome& fault = described.front().fault;
    if (!fault) return done(std::move(described.front()));
    if (!context->retry_after_move(*fault, [=] { describe(context, current, options, done); })) done(*fault);
  });
}

Result<std::pair<std::vector<EntryRef>, std::string>> queues_on_page(const Context& context, Right right,
                                                                     const PageQuery& query) {
  const Result<std::size_t> size = page_size(query.size);
  if (!size.ok()) return size.refusal();
  const Result<std::string> after = read_queue_page_token(query.token);
  if (!after.ok()) return after.refusal();
  std::vector<EntryRef> queues =
      context.worker.catalog.list(*after, *size + 1, context.rights.visible(right));
  std::size_t count = 0;
  for (std::size_t bytes = 0; count < std::min(queues.size(), *size) && bytes < max_page_bytes; ++count)
    bytes += queues[count]->description_bytes;
  std::string next_after = count < queues.size() ? queues[count - 1]->config->name : "";
  queues.resize(count);
  return std::pair(std::move(queues), std::move(next_after));
}

}  // namespace fairlane::service
