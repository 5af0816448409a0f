// The limits on connections, and on the memory of what travels over them.
//
// gRPC buffers a request whole before it looks at its size, tells nothing of what it buffers, and can only
// cancel streams at random when it runs short. So the broker works it out for each connection: what the
// kernel has handed to gRPC, less what gRPC has handed to the calls.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "server/config/settings.hpp"
#include "server/runtime/budget.hpp"
#include "server/transport/watched_socket.hpp"

namespace fairlane::transport {

// The memory of an idle call, gRPC's part included. Measured, and rounded up.
inline constexpr std::int64_t call_bytes = 20 << 10;
// Of flow control: what gRPC buffers for a stream that is not being read.
inline constexpr std::uint64_t stream_window_bytes = 256 << 10;
// Stands for the host of a Unix socket's peers.
inline constexpr std::string_view unix_host = "unix";

class Connection {
 public:
  // For its calls, on any thread.
  void note_call(int change);
  void note_read(std::uint64_t bytes);
  void note_written(std::uint64_t bytes);
  void hold(std::int64_t bytes) { held_.fetch_add(bytes, std::memory_order_relaxed); }
  // Why it is about to be closed, or null.
  const core::Refusal* closing() const { return closing_ ? &why_closing_ : nullptr; }

 private:
  friend class Connections;

  WatchedSocket socket_;
  std::string host_;
  std::string address_;
  std::uint64_t serial_ = 0;

  std::atomic<std::int64_t> held_{0};
  // Of the bytes that were read since the last sweep, those that gRPC cannot be holding.
  std::atomic<std::uint64_t> explained_{0};
  std::atomic<int> calls_{0};
  std::atomic<bool> lost_last_call_{false};
  std::atomic<bool> adopted_{false};
  std::atomic<bool> closing_{false};

  // Under the lock of the Connections.
  bool listed_ = false;
  std::list<Connection*>::iterator in_pending_;
  std::string client_;
  std::shared_ptr<core::Account> account_;
  core::Refusal why_closing_{};
  core::Time cut_at_ = core::never;

  // The sweeping thread's.
  std::uint64_t bytes_read_ = 0;
  std::uint64_t buffered_ = 0;
  bool suspect_ = false;
};
using ConnectionRef = std::shared_ptr<Connection>;

// Any thread may use it, and one sweeps.
class Connections {
 public:
  Connections(const config::Settings& settings, runtime::SharedBudget& budget);

  // It is pending at first, and an older pending one may have to give way. `address` is HOST:PORT.
  void add(int descriptor, std::string host, std::string address);
  // Its address is unix:N, with a number that is not used again.
  void add_unix(int descriptor);
  // For one that has closed, a stand-in.
  ConnectionRef find(const std::string& address);
  std::string unix_address_of(int descriptor) const;
  // For each call: a connection counts against the client of the first that is accepted.
  std::optional<core::Refusal> adopt(Connection& connection, const std::string& client);

  // Measures the memory in transit, and if that is over the limit begins to close connections. Returns
  // whether it did: their calls are then to be ended.
  bool sweep(core::Time now, std::uint64_t resident_bytes);
  // Their calls get a moment to send their status before cut_due() breaks them off.
  void close_all(const core::Refusal& why, core::Time now);
  void cut_due(core::Time now);

  // With those that have closed unnoticed.
  bool empty() const;
  std::size_t count_open();
  std::uint64_t transit_bytes() const { return transit_bytes_; }
  std::uint64_t max_total_bytes() const { return budget_.memory_limit + max_transit_bytes; }
  // The size of the process from which reading slows down.
  std::uint64_t ceiling_bytes() const { return max_total_bytes() + max_transit_bytes; }
  // Whether calls should buffer as little as they can.
  bool short_of_memory() const {
    return transit_bytes_.load(std::memory_order_relaxed) > max_transit_bytes / 2;
  }

  // The settings as they apply: descriptors may be too few for them.
  const std::uint32_t max_pending;
  const std::uint32_t max_adopted;
  const std::uint32_t max_adopted_per_client;
  const std::uint64_t max_transit_bytes;

 private:
  std::vector<ConnectionRef> all() const;
  void forget_closed();
  void cut_if_it_sends_without_a_call(Connection& connection);
  std::uint64_t weight_of(const Connection& connection) const;

  // These need the lock.
  std::optional<core::Refusal> try_to_adopt(Connection& connection, const std::string& client);
  void make_room_for_pending();
  void leave_pending(Connection& connection);
  void forget(Connection& connection);
  void close(const ConnectionRef& connection, core::Refusal why, core::Time now);
  void shed(const std::vector<ConnectionRef>& connections, std::uint64_t excess, core::Time now);

  runtime::SharedBudget& budget_;
  // The memory of an idle connection.
  const std::int64_t connection_bytes_;
  const std::uint64_t max_bytes_without_a_call_;
  std::atomic<std::uint64_t> transit_bytes_{0};
  core::Time swept_at_;

  mutable std::mutex mutex_;
  std::unordered_map<int, ConnectionRef> by_descriptor_;
  std::unordered_map<std::string, ConnectionRef> by_address_;
  // By host, the oldest first.
  std::map<std::string, std::list<Connection*>> pending_;
  std::size_t pending_count_ = 0;
  std::uint64_t added_ = 0;
  std::atomic<std::uint64_t> unix_added_{0};
  std::unordered_map<std::string, std::uint32_t> by_client_;
  std::vector<ConnectionRef> closing_;
  core::Time next_recount_;
};

}  // namespace fairlane::transport
