#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/flat_hash_set.h>

#include "server/core/base/types.hpp"
#include "server/core/state/lane.hpp"
#include "server/core/state/share.hpp"
#include "server/model/queue_config.hpp"
#include "server/model/stats.hpp"

namespace fairlane::core {

class Publisher;

// Owns objects that have a `name`, and finds them by it.
template <class T>
struct ByName {
  using is_transparent = void;
  static std::string_view name_of(std::string_view name) { return name; }
  static std::string_view name_of(const std::unique_ptr<T>& named) { return named->name; }

  std::size_t operator()(const auto& key) const { return absl::Hash<std::string_view>()(name_of(key)); }
  bool operator()(const auto& left, const auto& right) const { return name_of(left) == name_of(right); }
};
template <class T>
using NameTable = absl::flat_hash_set<std::unique_ptr<T>, ByName<T>, ByName<T>>;

// The index at which a group's lanes, shares and counters are found. A new group takes the lowest free one.
using Slot = std::size_t;

// An ordered stream of one client. It exists only while it has messages, so an idle source costs nothing.
struct Source {
  Source(Client& of, std::string_view source_name) : client(&of), name(source_name) {}

  static std::uint64_t footprint(std::string_view source_name);

  // Null unless the group in that slot has received messages of this source.
  Lane* find_lane(Slot slot) {
    if (slot == 0) return first_lane.share != nullptr ? &first_lane : nullptr;
    return more_lanes && slot <= more_lanes->size() ? (*more_lanes)[slot - 1].get() : nullptr;
  }

  Client* client;
  std::string name;
  // The number and size of the messages that some group has yet to ack or that are on their way to the disk.
  std::uint64_t messages = 0;
  std::uint64_t bytes = 0;
  Lane first_lane;
  std::unique_ptr<std::vector<std::unique_ptr<Lane>>> more_lanes;
};

static_assert(sizeof(Source) <= 160, "there may be millions, and the allocator's next size is 192");

// A client may run this far ahead of its quota's rate.
inline constexpr std::chrono::seconds quota_burst{1};

struct Client {
  Client(std::string_view client_name, std::shared_ptr<Account> its_account)
      : name(client_name), account(std::move(its_account)) {}

  // Messages that the client has published ahead of the old rate are paid off at the new one.
  void set_quota(const Quota& changed, Time now);
  Share* find_share(Slot slot) const { return slot < shares.size() ? shares[slot].get() : nullptr; }

  std::string name;
  std::shared_ptr<Account> account;
  Contribution to_memory{account->messages};
  Contribution to_disk{account->disk_bytes};
  // The memory for this record, and for the records of the messages that the client's consumers hold.
  std::uint64_t bookkeeping_bytes = 0;
  Quota quota;
  std::vector<std::unique_ptr<Share>> shares;
  NameTable<Source> sources;
  // The sums over its sources.
  std::uint64_t messages = 0;
  std::uint64_t bytes = 0;
  // The memory for the client's runs and sources. In a durable queue, `cached_bytes` is the part of it for
  // runs that are also on disk.
  std::uint64_t memory_bytes = 0;
  std::uint64_t cached_bytes = 0;
  // The bytes that the client has put into the commit after the one numbered `gathered_after`.
  std::uint64_t gathered_bytes = 0;
  std::uint64_t gathered_after = 0;
  // At its quota's rate, the client's messages so far would have taken until this time.
  Time paid_until;
  std::uint32_t consumers = 0;
  // The client has messages, or requests that wait.
  bool publishing = false;

  // The client's paused publishers, in the order in which they will be admitted.
  BaseHookList<Publisher> paused;
  ListHook paused_hook;
  std::uint64_t paused_messages = 0;
  // How many of them may wait for the disk only, and are refused when there is no room.
  std::uint32_t unpausable = 0;

  // Points to `own_counters`, or to those that all clients without a metric label share.
  ClientCounters* counters = nullptr;
  std::unique_ptr<ClientCounters> own_counters;

  ListHook idle_hook;
  Time idle_since;
};

// The clients of one queue, their sources, and the memory that they hold.
class Clients {
 public:
  Clients(const QueueConfig& config, const Limits& limits, Budget& budget);
  Clients(const Clients&) = delete;
  Clients& operator=(const Clients&) = delete;
  ~Clients();

  const NameTable<Client>& all() const { return clients_; }
  Client* find(std::string_view name) const;
  // These two return null at the limit on clients. Clients that publish do not count against a consumer.
  // Follow them with note_if_idle().
  Client* add_publisher(std::string_view name, Time now);
  Client* add_consumer(std::string_view name);
  // Adds a client whose messages are stored already, so no limit applies.
  Client& restore(std::string_view name);
  void note_if_idle(Client& client, Time now);
  void forget_idle(Time now);
  Time next_deadline() const;
  // What the client has published beyond a burst no longer delays it. Null means all clients.
  void cancel_rate_debts(Client* client, Time now);

  Source& add_messages(Client& client, std::string_view source_name, std::uint64_t count,
                       std::uint64_t bytes);
  // `bytes` may be an estimate. A source that has none left is to be removed.
  void remove_messages(Source& source, std::uint64_t count, std::uint64_t bytes);
  // The source's lanes must be empty, and the Pager must have forgotten them.
  void remove(Source& source, Time now);

  // These two create the share or the lane when it is first needed.
  Share& share(Client& client, Slot slot);
  Lane& lane(Source& source, Slot slot);
  // Frees the slot of a removed group. Its lanes must be empty, and the Pager must have forgotten them.
  void clear(Slot slot);

  static std::uint64_t footprint(const Run& run) { return run.allocation_size() + SliceList::node_size(); }
  // What a run and its source may take for each further group.
  static constexpr std::uint64_t footprint_for_group = SliceList::node_size() + sizeof(Lane);

  // Charges the run's memory to the source's client, until release(). Neither changes the run's reference
  // count.
  void hold(Source& source, Run& run);
  void release(Run& run);
  // Puts a held run at the end of a lane. All the lanes and consumers that have the run share one reference.
  Slice& append_to_lane(Lane& lane, Run& run);
  // Gives up the slice's messages. With the run's last message it releases the run and that reference.
  void drop(const Slice& slice);

  void use_memory(Client& client, std::int64_t bytes);
  void use_bookkeeping(Client& client, std::int64_t bytes);
  bool over_share(const Client& client) const;

  std::uint64_t messages() const { return messages_; }
  std::uint64_t bytes() const { return bytes_; }
  std::uint64_t memory_bytes() const { return memory_bytes_; }
  std::uint64_t cached_bytes() const { return cached_bytes_; }
  std::uint64_t source_count() const { return source_count_; }
  // Until a run has had a delay, nobody needs to look at when one is ready.
  void note_delay(Duration delay) { has_delays_ = has_delays_ || delay != Duration::zero(); }
  bool has_delays() const { return has_delays_; }
  // Null while every client has had a label.
  const ClientCounters* overflow_counters() const { return overflow_counters_.get(); }

 private:
  Client& find_or_add(std::string_view name);
  bool make_room(Time now);
  bool forget_longest_idle(Time now);
  void forget(Client& client);
  void count_cached(const Run& run, int sign);
  void report_disk(Client& client) const;

  const QueueConfig& config_;
  const Limits& limits_;
  Budget& budget_;
  NameTable<Client> clients_;
  List<Client, &Client::idle_hook> idle_;
  std::unique_ptr<ClientCounters> overflow_counters_;
  std::uint32_t publishers_ = 0;
  std::uint32_t labels_ = 0;
  bool has_delays_ = false;
  std::uint64_t messages_ = 0;
  std::uint64_t bytes_ = 0;
  std::uint64_t memory_bytes_ = 0;
  std::uint64_t cached_bytes_ = 0;
  std::uint64_t source_count_ = 0;
};

}  // namespace fairlane::core
