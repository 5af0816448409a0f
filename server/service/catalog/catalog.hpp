// Which queues there are, and where their partitions are. A cluster keeps that in etcd. A single broker is a
// cluster of one, whose catalog is its data directory.
#pragma once

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "server/config/settings.hpp"
#include "server/model/descriptions.hpp"
#include "server/runtime/budget/queue_accounting.hpp"
#include "server/service/types.hpp"

namespace fairlane::service {

// One queue at one moment.
struct QueueEntry {
  std::shared_ptr<const QueueConfig> config;
  std::vector<Placement> partitions;
  // Tells it from earlier queues of its name.
  std::uint64_t generation = 0;
  // About what its owner's description of it takes on the network.
  std::size_t description_bytes = 0;
};
using EntryRef = std::shared_ptr<const QueueEntry>;

// One transaction on the catalog, for the rules of rules.hpp. A refusal calls all of it off.
class CatalogChange {
 public:
  virtual ~CatalogChange() = default;

  virtual const config::Settings& settings() const = 0;
  // Null if there is none. It is valid until the next write.
  virtual const QueueConfig* find(std::string_view queue) const = 0;
  virtual void for_each(const std::function<void(const QueueConfig&)>& visit) const = 0;
  // Why the queue's files cannot be used, if the catalog knows that.
  virtual Outcome fault(std::string_view queue) const = 0;
  virtual runtime::QueueCounts count(const std::string& creator) const = 0;
  // Whether there is room for these new queues, apart from their number.
  virtual Outcome check_room(std::span<const QueueConfig> configs) const = 0;

  virtual Outcome add(QueueConfig config) = 0;
  // With the present config, it only makes sure that this is stored.
  virtual Outcome update(const QueueConfig& config) = 0;
  virtual Outcome remove(const std::string& queue) = 0;
};

// The brokers of a cluster, and how partitions are spread over them. Its methods are as those of Catalog.
class Brokers {
 public:
  virtual ~Brokers() = default;

  // Without the page.
  virtual ClusterDescription describe_brokers() const = 0;
  // Empty for one that is down.
  virtual std::string address_of(std::string_view broker) const = 0;
  // An empty broker means the least loaded of the others, and no partition means all.
  virtual void move(std::string queue, std::optional<std::uint32_t> partition, std::string broker,
                    Finished done) = 0;
  virtual void drain(std::string broker, bool draining, Finished done) = 0;
  virtual void forget(std::string broker, bool abandon_messages, Finished done) = 0;
};

// Any thread may use it. It calls back on any thread, maybe at once, or never if the broker stops first.
class Catalog {
 public:
  // It may run more than once, on any thread.
  using Edit = std::function<Outcome(CatalogChange&)>;
  enum class Confirm : std::uint8_t {
    // For a queue that is created in order to be used. Its first commands wait for the disk by themselves.
    once_listed,
    once_stored,
  };

  virtual ~Catalog() = default;

  // Null for one that does not exist or is being deleted.
  virtual EntryRef find(std::string_view queue) const = 0;
  // In the order of their names.
  virtual std::vector<EntryRef> list(std::string_view after, std::size_t most,
                                     const Visible& visible) const = 0;
  // It changes whenever an entry does, and takes no lock.
  virtual std::uint64_t version() const = 0;
  // The edit is decided on the current catalog, and find() shows the result by the time that `done` runs.
  virtual void change(Edit edit, Confirm confirm, Finished done) = 0;

  // The rest matters only in a cluster. The defaults are those of a single broker.
  virtual Brokers* brokers() { return nullptr; }
  bool clustered() { return brokers() != nullptr; }
  // As it stands in placements.
  virtual const std::string& broker_name() const = 0;
  // Calls back once the entries are current, or have proved out of reach.
  virtual void refresh(const std::function<void()>& done) { done(); }
  virtual bool writable() const { return true; }
  // It has left the catalog, but some broker has yet to remove its files.
  virtual bool is_deleting(std::string_view /*queue*/) const { return false; }
  // Changes are numbered, and brokers act on them a moment after they are made. An epoch is such a number.
  virtual std::uint64_t revision() const { return 0; }
  virtual bool has_applied(std::uint64_t /*revision*/) const { return true; }
  virtual bool is_up(std::string_view /*broker*/) const { return true; }
  // Names the broker that cannot serve the partition.
  virtual Refusal owner_down(const QueueEntry& /*queue*/, std::uint32_t /*partition*/,
                             std::string_view cause) const {
    return {Reason::owner_unavailable, std::string(cause)};
  }
};

}  // namespace fairlane::service
