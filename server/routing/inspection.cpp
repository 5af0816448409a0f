#include "server/routing/inspection.hpp"

#include <map>

#include <google/protobuf/util/time_util.h>

namespace fairlane::routing {
namespace {

// A consumer is subscribed to every partition, so it is counted by the one that has the most.
template <class Figures>
void add_backlog(const Figures& part, Figures& sum) {
  sum.set_backlog_messages(sum.backlog_messages() + part.backlog_messages());
  sum.set_in_flight_messages(sum.in_flight_messages() + part.in_flight_messages());
  sum.set_consumers(std::max(sum.consumers(), part.consumers()));
}

// The shares are in units of service until they are divided.
void add_client(const v1::ClientStats& part, double served, v1::ClientStats& sum) {
  sum.set_name(part.name());
  sum.set_published_messages(sum.published_messages() + part.published_messages());
  sum.set_acked_messages(sum.acked_messages() + part.acked_messages());
  sum.set_waited_messages(sum.waited_messages() + part.waited_messages());
  sum.set_waited_seconds(sum.waited_seconds() + part.waited_seconds());
  sum.set_backlog_messages(sum.backlog_messages() + part.backlog_messages());
  sum.set_in_flight_messages(sum.in_flight_messages() + part.in_flight_messages());
  sum.set_paused_publishers(sum.paused_publishers() + part.paused_publishers());
  sum.set_share(sum.share() + part.share() * served);
  sum.set_entitled_share(sum.entitled_share() + part.entitled_share() * served);
  if (part.oldest_wait() >= sum.oldest_wait()) *sum.mutable_oldest_wait() = part.oldest_wait();
}

struct GroupSum {
  v1::GroupStats stats;
  std::map<std::string, v1::ClientStats> clients;
  double served = 0;
};

}  // namespace

model::Outcome refusal_in(const cluster::v1::Inspection& inspection) {
  if (inspection.reason().empty()) return std::nullopt;
  return model::Refusal{model::reason_named(inspection.reason()).value_or(model::Reason::owner_unavailable),
                        inspection.message()};
}

void note_refusal(const model::Refusal& refusal, cluster::v1::Inspection& inspection) {
  inspection.set_reason(std::string(name_of(refusal.reason)));
  inspection.set_message(refusal.message);
}

void describe_queue(const cluster::QueueRecord& record, const Inspections& seen, v1::Queue& out) {
  out = seen.at(record.name_of(0)).queue();
  out.mutable_config()->set_name(record.config.name);
  for (std::uint32_t i = 1; i < record.config.partitions; ++i) {
    const v1::Queue& part = seen.at(record.name_of(i)).queue();
    add_backlog(part, out);
    out.set_backlog_bytes(out.backlog_bytes() + part.backlog_bytes());
    for (v1::Group& sum : *out.mutable_groups()) {
      for (const v1::Group& group : part.groups()) {
        if (group.name() == sum.name()) add_backlog(group, sum);
      }
    }
  }
  describe_placements(record, *out.mutable_placements());
}

void describe_groups(const cluster::QueueRecord& record, const Inspections& seen, v1::GetStatsResponse& out) {
  std::vector<GroupSum> sums;
  for (std::uint32_t i = 0; i < record.config.partitions; ++i) {
    for (const cluster::v1::Service& service : seen.at(record.name_of(i)).groups()) {
      const v1::GroupStats& part = service.stats();
      auto sum =
          std::ranges::find(sums, part.group(), [](const GroupSum& other) { return other.stats.group(); });
      if (sum == sums.end()) {
        sum = sums.emplace(sum);
        sum->stats.set_queue(record.config.name);
        sum->stats.set_group(part.group());
        sum->stats.set_fairness_index(1);
      }
      sum->stats.set_consumers(std::max(sum->stats.consumers(), part.consumers()));
      sum->stats.set_halted_sources(sum->stats.halted_sources() + part.halted_sources());
      sum->stats.set_fairness_index(std::min(sum->stats.fairness_index(), part.fairness_index()));
      sum->served += service.served();
      for (const v1::ClientStats& client : part.clients())
        add_client(client, service.served(), sum->clients[client.name()]);
    }
  }
  for (GroupSum& sum : sums) {
    for (auto& [name, client] : sum.clients) {
      client.set_share(sum.served > 0 ? client.share() / sum.served : 0);
      client.set_entitled_share(sum.served > 0 ? client.entitled_share() / sum.served : 0);
      *sum.stats.add_clients() = std::move(client);
    }
    *out.add_groups() = std::move(sum.stats);
  }
}

void describe_placement(const cluster::QueueRecord& record, std::uint32_t partition, v1::Placement& out) {
  const cluster::v1::Partition& where = record.partitions[partition];
  out.set_queue(record.config.name);
  out.set_partition(partition);
  out.set_broker(where.owner());
  out.set_epoch(where.epoch());
  out.set_moving_to(where.target());
  out.set_moved_from(where.previous());
  out.set_trouble(where.trouble());
}

void describe_placements(const cluster::QueueRecord& record,
                         google::protobuf::RepeatedPtrField<v1::Placement>& out) {
  for (std::uint32_t i = 0; i < record.config.partitions; ++i) describe_placement(record, i, *out.Add());
}

}  // namespace fairlane::routing
