#include "server/cluster/cluster_catalog.hpp"

#include "server/cluster/records/broker_rules.hpp"
#include "server/cluster/records/placement_policy.hpp"

namespace fairlane::cluster {
namespace {

using service::EntryRef;
using service::Finished;

EntryRef entry_of(const RecordRef& record) {
  if (!record) return nullptr;
  service::QueueEntry entry{
      {record, &record->config}, {}, record->config.generation, record->definition_bytes};
  for (const v1::Partition& partition : record->partitions)
    entry.partitions.push_back({partition.owner(), partition.epoch(), partition.target(),
                                partition.previous(), partition.trouble(), partition.handover()});
  return std::make_shared<service::QueueEntry>(std::move(entry));
}

class ClusterCatalog final : public service::Catalog, public service::Brokers {
 public:
  explicit ClusterCatalog(Cluster& cluster) : cluster_(cluster) {}

  EntryRef find(std::string_view queue) const override { return entry_of(cluster_.map()->find(queue)); }

  std::vector<EntryRef> list(std::string_view after, std::size_t most,
                             const service::Visible& visible) const override {
    const MapRef map = cluster_.map();
    std::vector<EntryRef> page;
    for (auto next = map->queues.upper_bound(after); next != map->queues.end() && page.size() < most;
         ++next) {
      if (!next->second->deleting && visible(next->first)) page.push_back(entry_of(next->second));
    }
    return page;
  }

  void change(Edit edit, Confirm, Finished done) override {
    const auto on_map = [&limits = cluster_.catalog_limits(), edit = std::move(edit)](Change& change) {
      MapChange queues(change, limits);
      return edit(queues);
    };
    cluster_.change(on_map, std::move(done));
  }

  void refresh(const std::function<void()>& done) override {
    if (!cluster_.follows_etcd()) return done();
    cluster_.change([](Change&) { return model::Outcome(); }, [done](const model::Outcome&) { done(); });
  }

  bool is_deleting(std::string_view queue) const override {
    const MapRef map = cluster_.map();
    return map->queues.contains(queue) && !map->find(queue);
  }

  model::Refusal owner_down(const service::QueueEntry& queue, std::uint32_t partition,
                            std::string_view cause) const override {
    return cluster::owner_down(*cluster_.map(), *queue.config, partition, queue.partitions[partition].broker,
                               cause);
  }

  std::uint64_t version() const override { return cluster_.version(); }
  Brokers* brokers() override { return this; }
  const std::string& broker_name() const override { return cluster_.name(); }
  bool writable() const override { return cluster_.etcd_fault().empty(); }
  std::uint64_t revision() const override { return cluster_.map()->revision(); }
  bool has_applied(std::uint64_t revision) const override { return cluster_.has_applied(revision); }
  bool is_up(std::string_view broker) const override { return cluster_.map()->up.contains(broker); }

  model::ClusterDescription describe_brokers() const override {
    const MapRef map = cluster_.map();
    model::ClusterDescription description{cluster_.name(), cluster_.etcd_fault()};
    for (const auto& [name, member] : map->members)
      description.brokers.push_back(
          {name, member.address(), map->up.contains(name), member.draining(), partitions_of(*map, name)});
    return description;
  }

  std::string address_of(std::string_view broker) const override {
    const MapRef map = cluster_.map();
    const auto member = map->members.find(broker);
    return member != map->members.end() && map->up.contains(broker) ? member->second.address() : "";
  }

  void move(std::string queue, std::optional<std::uint32_t> partition, std::string broker,
            Finished done) override {
    cluster_.change([=](Change& change) { return begin_move(change, queue, partition, broker); },
                    std::move(done));
  }
  void drain(std::string broker, bool draining, Finished done) override {
    cluster_.change([=](Change& change) { return set_draining(change, broker, draining); }, std::move(done));
  }
  void forget(std::string broker, bool abandon_messages, Finished done) override {
    cluster_.change([=](Change& change) { return forget_broker(change, broker, abandon_messages); },
                    std::move(done));
  }

 private:
  Cluster& cluster_;
};

}  // namespace

std::unique_ptr<service::Catalog> catalog_of(Cluster& cluster) {
  return std::make_unique<ClusterCatalog>(cluster);
}

}  // namespace fairlane::cluster
