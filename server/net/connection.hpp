// One connection and the clients that use it. A proxy's connection carries the calls of many clients.
#pragma once

#include <atomic>
#include <cstdint>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "server/core/base/budget.hpp"
#include "server/model/refusal.hpp"
#include "server/model/types.hpp"
#include "server/net/watched_socket.hpp"

namespace fairlane::net {

// The open calls that one client has for one purpose on a connection. They can be ended without closing it.
class ConnectionUse {
 public:
  ConnectionUse(std::string client, model::Purpose purpose) : client_(std::move(client)), purpose_(purpose) {}

  // Its calls use these from any thread, to add to the bytes that they hold and to the most that gRPC may be
  // buffering for them.
  void hold(std::int64_t bytes) { held_.fetch_add(bytes, std::memory_order_relaxed); }
  void may_buffer(std::int64_t bytes) { may_buffer_.fetch_add(bytes, std::memory_order_relaxed); }
  // Why its calls are to end, or null.
  const model::Refusal* ending() const { return ending_ ? &why_ending_ : nullptr; }

 private:
  friend class Connections;

  const std::string client_;
  const model::Purpose purpose_;
  std::atomic<std::int64_t> held_{0};
  std::atomic<std::int64_t> may_buffer_{0};
  std::atomic<bool> ending_{false};

  // Guarded by the mutex of Connections.
  std::uint32_t calls_ = 0;
  model::Refusal why_ending_{};
};
using ConnectionUseRef = std::shared_ptr<ConnectionUse>;

// A connection's entry in a limit on the number of connections.
struct ConnectionSlot {
  model::Purpose purpose;
  // Whether it comes from the reserve above the limit, which publishers cannot use.
  bool reserved = false;
};

class Connection {
 public:
  Connection() = default;
  explicit Connection(int descriptor) : socket_(descriptor) {}

  // Its calls use these from any thread.
  void note_call(int change);
  void note_read(std::uint64_t bytes);
  void note_written(std::uint64_t bytes);
  // A call has ended early, and gRPC has dropped up to this much that was sent to it.
  void note_dropped(std::uint64_t bytes);
  void hold(std::int64_t bytes) { held_.fetch_add(bytes, std::memory_order_relaxed); }
  // Why it is about to be closed, or null.
  const model::Refusal* closing() const { return closing_ ? &why_closing_ : nullptr; }

 private:
  friend class Connections;
  friend class InputThrottle;

  struct User {
    std::shared_ptr<core::Account> account;
    ConnectionSlot slot;
    std::uint32_t calls = 0;
    model::ByPurpose<ConnectionUseRef> uses{};
  };

  bool may_have_unread_status(model::Time now) const;
  bool sent_since(model::Time time) const;
  // How much more gRPC buffers for it than at the last measurement, given a fresh count of the bytes read.
  std::uint64_t growth_since_measurement(std::uint64_t bytes_read) const;

  WatchedSocket socket_;
  std::string host_;
  std::string address_;
  std::uint64_t serial_ = 0;

  std::atomic<std::int64_t> held_{0};
  // Bytes read since the last measurement that gRPC no longer buffers, because they have reached a call or
  // were protocol overhead.
  std::atomic<std::uint64_t> accounted_{0};
  // Bytes that gRPC may have discarded since then, because their call had ended.
  std::atomic<std::uint64_t> dropped_{0};
  // What gRPC had read at the last measurement, and when that figure was last seen to grow.
  std::atomic<std::uint64_t> bytes_read_{0};
  std::atomic<model::Time> input_seen_at_{model::Time::min()};
  // When a call last ended before its client had finished it.
  std::atomic<model::Time> call_interrupted_at_{model::Time::min()};
  std::atomic<int> calls_{0};
  std::atomic<bool> last_call_ended_{false};
  std::atomic<bool> admitted_{false};
  // It has served several clients, or several purposes at once.
  std::atomic<bool> shared_{false};
  std::atomic<bool> closing_{false};

  // Guarded by the mutex of Connections.
  bool registered_ = false;
  std::list<Connection*>::iterator in_pending_;
  // Empty while it is pending, which is until its first call is admitted.
  std::optional<ConnectionSlot> slot_;
  // The clients that have calls on it, or else the last client that had one.
  std::map<std::string, User> users_;
  std::uint32_t uses_ = 0;
  // The account that its memory is charged to.
  std::shared_ptr<core::Account> account_;
  model::Refusal why_closing_{};

  // Only the measuring thread uses these. The first is the estimate of what gRPC buffers for the connection.
  std::uint64_t buffered_ = 0;
  // Taken out of `buffered_` on the assumption that gRPC has dropped it.
  std::uint64_t presumed_dropped_ = 0;
  bool over_limit_without_call_ = false;
};
using ConnectionRef = std::shared_ptr<Connection>;

}  // namespace fairlane::net
