#include "server/core/inspect/report.hpp"

#include <algorithm>

#include <absl/container/flat_hash_map.h>

namespace fairlane::core {
namespace {

// Deliveries wait for a report, and there may be millions of sources.
constexpr std::size_t most_sources_examined = 20'000;
constexpr std::size_t fewest_for_a_client = 16;

absl::flat_hash_map<const Client*, MessageId> oldest_ids(const Clients& clients, const Group& group) {
  absl::flat_hash_map<const Client*, MessageId> oldest;
  const auto note = [&](const Client* client, MessageId id) {
    MessageId& known = oldest.try_emplace(client, id).first->second;
    known = std::min(known, id);
  };
  group.for_each_outside_lane(
      [&](const OutsideLane& outside) { note(outside.slice.run->source->client, outside.slice.first_id()); });
  const std::size_t all = clients.source_count();
  for (const auto& client : clients.all()) {
    std::size_t left = fewest_for_a_client + client->sources.size() * most_sources_examined / (all + 1);
    for (auto source = client->sources.begin(); source != client->sources.end() && left-- > 0; ++source) {
      const Lane* lane = (*source)->find_lane(group.context.slot);
      if (lane != nullptr && !lane->empty() && lane->hold != Lane::Hold::delay)
        note(client.get(), lane->front().first);
    }
  }
  return oldest;
}

void report_group(const Clients& clients, Group& group, const Timeline& timeline, Time now,
                  GroupStats& stats) {
  const auto oldest = oldest_ids(clients, group);
  ClientStats overflow{std::string(overflow_label)};
  JainIndex index;
  double served = 0;
  for (const auto& client : clients.all()) {
    Share* share = client->find_share(group.context.slot);
    if (share == nullptr) continue;
    const FairnessMeter::Service service = group.meter().read(share->account);
    if (service.due > 0) index.add(service.received / service.due);
    served += service.received;
    ClientStats& entry = client->own_counters
                             ? stats.clients.emplace_back(ClientStats{client->name, *share->counters})
                             : overflow;
    entry.backlog += share->backlog;
    entry.in_flight += share->in_flight;
    entry.share += service.received;
    entry.entitled += service.due;
    entry.published = client->counters->published.messages;
    entry.paused_publishers += static_cast<std::uint32_t>(client->paused.size());
    if (const auto id = oldest.find(client.get()); id != oldest.end())
      entry.oldest_wait = std::max<Duration>(entry.oldest_wait, now - timeline.earliest(id->second));
  }
  const ClientCounters* shared = clients.overflow_counters();
  if (shared != nullptr && group.context.slot < shared->groups.size() && shared->groups[group.context.slot]) {
    overflow.counters = *shared->groups[group.context.slot];
    overflow.published = shared->published.messages;
    stats.clients.push_back(std::move(overflow));
  }
  for (ClientStats& entry : stats.clients) {
    entry.share = served > 0 ? entry.share / served : 0;
    entry.entitled = served > 0 ? std::min(1.0, entry.entitled / served) : 0;
  }
  stats.served = served;
  stats.fairness_index = index.value();
}

}  // namespace

void report_clients(const Clients& clients, const Backlog& backlog, const Now& now, QueueStats& stats) {
  const auto add_publisher = [&](std::string_view label, const ClientCounters* counters) {
    if (counters != nullptr && counters->published.shown)
      stats.publishers.emplace_back(label, counters->published);
  };
  for (const auto& client : clients.all()) add_publisher(client->name, client->own_counters.get());
  add_publisher(overflow_label, clients.overflow_counters());

  for (std::size_t i = 0; i < backlog.groups().size(); ++i) {
    Group& group = *backlog.groups()[i];
    group.meter().advance(now.steady);
    report_group(clients, group, backlog.timeline(), now.steady, stats.groups[i]);
  }
}

}  // namespace fairlane::core
