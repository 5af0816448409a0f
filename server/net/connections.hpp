// The limits on connections, and on the memory of what travels over them.
// gRPC buffers a whole request before it checks the size, does not report what it buffers, and can only
// cancel streams at random when it runs short of memory. So the broker estimates what gRPC buffers for each
// connection: the bytes that gRPC has read from the socket, minus the bytes that it has passed on to calls.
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
#include "server/runtime/budget/budget.hpp"

namespace fairlane::net {

// The memory of an idle call, gRPC's part included. Measured, and rounded up.
inline constexpr std::int64_t call_bytes = 20 << 10;
// The flow-control window, which is what gRPC buffers for a stream that is not being read.
inline constexpr std::uint64_t stream_window_bytes = 256 << 10;
// Stands for the host of a Unix socket's peers.
inline constexpr std::string_view unix_host = "unix";

// All open connections. Any thread may use it, but only one may call measure().
class Connections {
 public:
  Connections(const config::Settings& settings, runtime::SharedBudget& budget);

  struct Added {
    ConnectionRef connection;
    // False if an open connection has the same address. The new one is then called HOST:PORT#N.
    bool unique_address;
  };

  // A new connection is pending, and an older pending one may be closed to make room. `address` is HOST:PORT.
  Added add(int descriptor, std::string host, std::string address);
  // Its address is unix:N, with a number that is not used again.
  ConnectionRef add_unix(int descriptor);
  // Returns a placeholder if the connection has already closed.
  ConnectionRef find(const std::string& address);
  // For a connection whose peer gRPC names by its descriptor.
  std::string address_of(int descriptor) const;

  // Admits a call. A connection counts against each client that has a call on it, or else against the last
  // client that had one. The result is null for a call that needs no slot. Any other call must leave() when
  // it ends.
  model::Result<ConnectionUseRef> enter(Connection& connection, const std::string& client,
                                        model::Purpose purpose);
  void leave(Connection& connection, ConnectionUse& use);

  // Measures the memory in transit. If that is over the limit, it marks connections as closing, or uses of
  // shared connections as ending, and returns true. The caller must then end their calls.
  bool measure(model::Time now, std::uint64_t resident_bytes);
  // How many measurements have finished.
  std::uint64_t measurements() const { return measurements_; }
  // Disconnects at once, without a status, and counts that against the limit on memory in transit.
  void disconnect_flooding(const Connection& connection);
  // Their calls are to end with `why`, and disconnect_due() then closes the sockets.
  void close_all(const model::Refusal& why, model::Time now);
  // Disconnects the closing connections whose clients have had time to read their statuses. None lingers
  // while the process is larger than its limits allow.
  void disconnect_due(model::Time now, std::uint64_t resident_bytes);
  // To be called between ending all calls and gRPC's Shutdown, whose deadline it returns. It blocks until the
  // calls have written their statuses, so that the ping of gRPC's GOAWAY follows those, and its answer proves
  // that the client has read them. disconnect_due() closes silent connections before the deadline.
  model::Time prepare_shutdown();

  // A connection that gRPC has closed still counts here until the next measurement.
  bool empty() const;
  std::size_t count_open();
  std::uint64_t transit_bytes() const { return transit_bytes_; }
  std::uint64_t max_total_bytes() const { return budget_.memory_limit + max_transit_bytes; }
  // The size that the InputThrottle tries to keep the process under.
  std::uint64_t ceiling_bytes() const { return max_total_bytes() + max_transit_bytes; }
  // Whether calls should buffer as little as they can.
  bool short_of_memory() const {
    return transit_bytes_.load(std::memory_order_relaxed) > max_transit_bytes / 2;
  }

  // The limits in effect, which are below the settings if the process may not open enough descriptors.
  // `max_adopted` is max_connections, the limit on connections that have had a call admitted.
  const std::uint32_t max_pending;
  const std::uint32_t max_adopted;
  const std::uint32_t max_adopted_per_client;
  const std::uint64_t max_transit_bytes;

 private:
  using Users = decltype(Connection::users_);
  struct Usage;

  // A connection that is disconnected between two times, as soon as its client has stopped sending.
  struct Closing {
    Closing(ConnectionRef closing, model::Time now, model::Time not_before, model::Time not_after);

    bool still_sending(model::Time now);

    ConnectionRef connection;
    model::Time earliest;
    model::Time latest;
    // What gRPC had read from it when it began to linger, and at the last check.
    std::optional<std::uint64_t> first_read;
    std::uint64_t last_read;
    model::Time last_input;
  };

  std::vector<ConnectionRef> all() const;
  void unregister_closed();
  void disconnect_if_sending_without_call(Connection& connection);
  static void subtract_dropped(Connection& connection);
  std::uint64_t usage_of(const Connection& connection) const;

  // The caller must hold the mutex.
  model::Outcome admit(Connection& connection, const std::string& client, model::Purpose purpose);
  void remove_user(Connection& connection, Users::iterator user);
  void set_slot(Connection& connection, std::optional<ConnectionSlot> slot);
  void release_slot(Connection& connection);
  void add_pending(Connection& connection);
  void make_room_for_pending();
  void remove_pending(Connection& connection);
  void unregister(Connection& connection);
  void close(const ConnectionRef& connection, model::Refusal why, model::Time now);
  void list_usages(const ConnectionRef& connection, std::vector<Usage>& usages) const;
  void shed(const std::vector<ConnectionRef>& connections, std::uint64_t most, model::Time now);

  runtime::SharedBudget& budget_;
  // The memory of an idle connection.
  const std::int64_t connection_bytes_;
  const std::uint64_t max_bytes_without_a_call_;
  std::atomic<std::uint64_t> transit_bytes_{0};
  std::atomic<std::uint64_t> measurements_{0};
  model::Time overhead_credited_at_;

  mutable std::mutex mutex_;
  std::unordered_map<int, ConnectionRef> by_descriptor_;
  std::unordered_map<std::string, ConnectionRef> by_address_;
  // The pending connections of each host, oldest first.
  std::map<std::string, std::list<Connection*>> pending_;
  std::size_t pending_count_ = 0;
  std::uint64_t added_ = 0;
  std::atomic<std::uint64_t> unix_added_{0};
  model::PurposeCounts admitted_{};
  std::unordered_map<std::string, model::PurposeCounts> by_client_;
  const std::shared_ptr<core::Account> common_ = std::make_shared<core::Account>();
  std::vector<Closing> closing_;
  model::Time next_recount_;
};

}  // namespace fairlane::net
