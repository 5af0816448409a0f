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
#include <variant>
#include <vector>

#include "server/config/settings.hpp"
#include "server/net/connection.hpp"
#include "server/runtime/budget.hpp"

namespace fairlane::net {

// The memory of an idle call, gRPC's part included. Measured, and rounded up.
inline constexpr std::int64_t call_bytes = 20 << 10;
// Of flow control: what gRPC buffers for a stream that is not being read.
inline constexpr std::uint64_t stream_window_bytes = 256 << 10;
// Stands for the host of a Unix socket's peers.
inline constexpr std::string_view unix_host = "unix";

// Any thread may use it, and one sweeps.
class Connections {
 public:
  Connections(const config::Settings& settings, runtime::SharedBudget& budget);

  // It is pending at first, and an older pending one may have to give way. `address` is HOST:PORT. If an
  // open connection has that already, this one gets HOST:PORT#N and the result is false.
  bool add(int descriptor, std::string host, std::string address);
  // Its address is unix:N, with a number that is not used again.
  void add_unix(int descriptor);
  // For one that has closed, a stand-in.
  ConnectionRef find(const std::string& address);
  // Of one that gRPC knows by its descriptor.
  std::string address_of(int descriptor) const;

  // For each call. A connection counts against each client that has a call on it, or else the last that had.
  // The use is null for a call that needs no place, and any other has to leave().
  model::Result<ConnectionUseRef> enter(Connection& connection, const std::string& client,
                                        model::Purpose purpose);
  void leave(Connection& connection, ConnectionUse& use);

  // Measures the memory in transit, and if that is over the limit begins to close connections, or uses of
  // shared ones. Returns whether it did: their calls are then to be ended.
  bool sweep(model::Time now, std::uint64_t resident_bytes);
  // Their calls are to end with `why`, and disconnect_due() then closes the sockets.
  void close_all(const model::Refusal& why, model::Time now);
  // Disconnects the closing connections whose clients have had time to read their statuses. None lingers
  // while the process is larger than its limits allow.
  void disconnect_due(model::Time now, std::uint64_t resident_bytes);
  // To be called between ending all calls and gRPC's Shutdown, whose deadline it returns. It blocks until the
  // calls have written their statuses, so that the ping of gRPC's GOAWAY follows those, and its answer proves
  // that the client has read them. disconnect_due() closes silent connections before the deadline.
  model::Time prepare_shutdown();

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
  using Users = decltype(Connection::users_);
  struct Weight;

  // A connection that is disconnected between two times, as soon as its client has stopped sending.
  struct Closing {
    bool still_sending(model::Time now);

    ConnectionRef connection;
    model::Time earliest;
    model::Time latest;
    // What gRPC had read from it at the first and at the last check.
    std::optional<std::uint64_t> first_read{};
    std::uint64_t last_read = 0;
  };

  std::vector<ConnectionRef> all() const;
  void forget_closed();
  void cut_if_it_sends_without_a_call(Connection& connection);
  static void write_off_dropped(Connection& connection);
  std::uint64_t weight_of(const Connection& connection) const;

  // These need the lock.
  model::Outcome place(Connection& connection, const std::string& client, model::Purpose purpose);
  void remove_user(Connection& connection, Users::iterator user);
  void charge(Connection& connection, std::optional<ConnectionPlace> place);
  void give_up_place(Connection& connection);
  void join_pending(Connection& connection);
  void make_room_for_pending();
  void leave_pending(Connection& connection);
  void forget(Connection& connection);
  void close(const ConnectionRef& connection, model::Refusal why, model::Time now);
  void weigh(const ConnectionRef& connection, std::vector<Weight>& weights) const;
  void shed(const std::vector<ConnectionRef>& connections, std::uint64_t most, model::Time now);

  runtime::SharedBudget& budget_;
  // The memory of an idle connection.
  const std::int64_t connection_bytes_;
  const std::uint64_t max_bytes_without_a_call_;
  std::atomic<std::uint64_t> transit_bytes_{0};
  model::Time swept_at_;

  mutable std::mutex mutex_;
  std::unordered_map<int, ConnectionRef> by_descriptor_;
  std::unordered_map<std::string, ConnectionRef> by_address_;
  // By host, the oldest first.
  std::map<std::string, std::list<Connection*>> pending_;
  std::size_t pending_count_ = 0;
  std::uint64_t added_ = 0;
  std::atomic<std::uint64_t> unix_added_{0};
  model::PurposeCounts adopted_{};
  std::unordered_map<std::string, model::PurposeCounts> by_client_;
  const std::shared_ptr<core::Account> common_ = std::make_shared<core::Account>();
  std::vector<Closing> closing_;
  model::Time next_recount_;
};

}  // namespace fairlane::net
