// Measures the memory in transit, and ends the calls that hold too much of it.
#include <queue>

#include <fmt/core.h>

#include "server/logging/log.hpp"
#include "server/net/connections.hpp"

namespace fairlane::net {
namespace {

using model::less;
using model::Limit;

// What comes in and reaches no call: frames' headers, TLS, window updates and pings.
constexpr std::uint64_t overhead_per_message = 96;
constexpr std::uint64_t overhead_divisor = 128;
constexpr std::uint64_t overhead_per_second = 64;

std::uint64_t amount(const std::atomic<std::int64_t>& bytes) { return std::max<std::int64_t>(bytes, 0); }

}  // namespace

// What closing a connection would free, or ending one use of it.
struct Connections::Weight {
  const ConnectionRef* connection;
  ConnectionUse* use;
  // Empty if it is no one client's.
  std::string_view client;
  model::Purpose purpose;
  std::uint64_t bytes;
};

void Connection::note_call(int change) {
  if (calls_.fetch_add(change) + change == 0) lost_last_call_ = true;
}

void Connection::note_read(std::uint64_t bytes) {
  explained_.fetch_add(bytes + bytes / overhead_divisor + overhead_per_message, std::memory_order_relaxed);
}

void Connection::note_written(std::uint64_t bytes) {
  explained_.fetch_add(bytes / overhead_divisor / 2 + overhead_per_message, std::memory_order_relaxed);
}

std::uint64_t Connections::weight_of(const Connection& connection) const {
  return connection.buffered_ + amount(connection.held_) + (connection.adopted_ ? 0 : connection_bytes_);
}

// gRPC takes a header of any length, and copies what it has of it for each frame. A first call may be on its
// way to a transport thread, so the connection has until the next sweep.
void Connections::cut_if_it_sends_without_a_call(Connection& connection) {
  const bool suspect =
      connection.buffered_ > max_bytes_without_a_call_ && (!connection.adopted_ || connection.calls_ == 0);
  if (!std::exchange(connection.suspect_, suspect) || !suspect || !connection.socket_.disconnect()) return;
  connection.buffered_ = 0;
  budget_.count_hit(Limit::header_bytes);
  log::warn("connection_closed", "it sends megabytes without making a call (max_header_bytes)",
            {{"peer", connection.address_}});
}

// A shared connection may never be without calls. What those that ended have left is a guess, so it counts
// again when the process turns out to be too large.
void Connections::write_off_dropped(Connection& connection) {
  const std::uint64_t dropped = std::min(connection.dropped_.exchange(0), connection.buffered_);
  if (!connection.shared_) return;
  connection.buffered_ -= dropped;
  connection.written_off_ += dropped;
}

bool Connections::sweep(model::Time now, std::uint64_t resident_bytes) {
  const std::uint64_t seconds = (now - swept_at_) / std::chrono::seconds(1);
  swept_at_ += std::chrono::seconds(seconds);
  std::vector<ConnectionRef> open;
  std::uint64_t total = 0;
  std::uint64_t buffered = 0;
  for (ConnectionRef& connection : all()) {
    const std::optional<std::uint64_t> read = connection->socket_.bytes_read(connection->bytes_read_);
    if (!read) {
      const std::lock_guard lock(mutex_);
      forget(*connection);
      continue;
    }
    const std::uint64_t more = less(*read, connection->bytes_read_);
    connection->bytes_read_ += more;
    if (more != 0) connection->input_seen_at_ = now;
    connection->buffered_ = less(connection->buffered_ + more,
                                 connection->explained_.exchange(0) + seconds * overhead_per_second);
    // What was sent to calls that had ended is gone, and was never explained.
    if (connection->lost_last_call_.exchange(false) && connection->calls_ == 0)
      connection->buffered_ = connection->written_off_ = 0;
    write_off_dropped(*connection);
    if (resident_bytes > ceiling_bytes()) connection->buffered_ += std::exchange(connection->written_off_, 0);
    if (connection->closing_) continue;
    cut_if_it_sends_without_a_call(*connection);
    buffered += connection->buffered_;
    total += weight_of(*connection);
    open.push_back(std::move(connection));
  }
  // For the same reason the estimate can be too high, and the process's real size bounds it.
  const std::uint64_t imagined = less(buffered, less(resident_bytes, budget_.messages));
  total -= imagined;
  transit_bytes_ = total;
  if (total <= max_transit_bytes) return false;
  const std::lock_guard lock(mutex_);
  shed(open, max_transit_bytes + imagined, now);
  return true;
}

// gRPC does not tell for which call it buffers. On a shared connection that is divided by how much each use
// may have there, and the rest can only be freed by closing the connection.
void Connections::weigh(const ConnectionRef& connection, std::vector<Weight>& weights) const {
  if (!connection->shared_ || !connection->place_) {
    Weight whole{&connection, nullptr, {}, model::Purpose::publish, weight_of(*connection)};
    for (const auto& [client, user] : connection->users_) {
      whole.client = client;
      for (const ConnectionUseRef& use : user.uses) {
        if (use && use->calls_ != 0) whole.purpose = use->purpose_;
      }
    }
    return weights.push_back(whole);
  }
  write_off_dropped(*connection);
  std::vector<std::pair<ConnectionUse*, std::uint64_t>> uses;
  std::uint64_t possible = 0;
  for (const auto& entry : connection->users_) {
    for (const ConnectionUseRef& use : entry.second.uses) {
      if (use && use->calls_ != 0) possible += uses.emplace_back(use.get(), amount(use->may_buffer_)).second;
    }
  }
  const std::uint64_t buffered = connection->buffered_;
  const double part =
      possible <= buffered ? 1 : static_cast<double>(buffered) / static_cast<double>(possible);
  for (const auto& [use, most] : uses) {
    const auto bytes = amount(use->held_) + static_cast<std::uint64_t>(part * static_cast<double>(most));
    if (!use->ending_) weights.push_back({&connection, use, use->client_, use->purpose_, bytes});
  }
  weights.push_back({&connection, nullptr, {}, model::Purpose::publish, less(buffered, possible)});
}

// Consumers and operators give way only while they hold more than publishers do. What belongs to no client
// stands for its host. Of those that weigh about the same the oldest goes first, or it would be the one that
// is just sending its first call.
void Connections::shed(const std::vector<ConnectionRef>& connections, std::uint64_t most, model::Time now) {
  struct Holder {
    std::uint64_t bytes = 0;
    std::priority_queue<std::tuple<std::uint64_t, std::uint64_t, const Weight*>> weights;
  };
  struct Side {
    std::uint64_t bytes = 0;
    std::map<std::pair<bool, std::string_view>, Holder> holders;
    std::priority_queue<std::pair<std::uint64_t, Holder*>> heaviest;
  };
  std::vector<Weight> weights;
  for (const ConnectionRef& connection : connections) weigh(connection, weights);
  Side filling;
  Side draining;
  for (const Weight& weight : weights) {
    const Connection& connection = **weight.connection;
    const bool known = !weight.client.empty();
    Side& side = weight.purpose == model::Purpose::publish ? filling : draining;
    Holder& holder = side.holders[{known, known ? weight.client : connection.host_}];
    side.bytes += weight.bytes;
    holder.bytes += weight.bytes;
    holder.weights.emplace(known ? weight.bytes : weight.bytes / connection_bytes_,
                           added_ - connection.serial_, &weight);
  }
  for (Side* side : {&filling, &draining}) {
    for (auto& entry : side->holders) side->heaviest.emplace(entry.second.bytes, &entry.second);
  }

  while (filling.bytes + draining.bytes > most) {
    Side& side = draining.bytes > filling.bytes ? draining : filling;
    Holder& holder = *side.heaviest.top().second;
    side.heaviest.pop();
    const Weight& weight = *std::get<const Weight*>(holder.weights.top());
    holder.weights.pop();
    model::Refusal why{
        model::Reason::memory_full,
        fmt::format(
            "the {}: its client has {} bytes of requests and responses on their way, the most of any, "
            "and the broker has room for {} in all (max_transit_memory)",
            weight.use != nullptr ? "call is ended" : "connection is closed", holder.bytes,
            max_transit_bytes)};
    budget_.count_hit(Limit::transit_memory);
    log::warn(weight.use != nullptr ? "calls_ended" : "connection_closed", why.message,
              {{"client", weight.client}, {"peer", (*weight.connection)->address_}});
    if (weight.use != nullptr) {
      weight.use->why_ending_ = std::move(why);
      weight.use->ending_ = true;
    } else {
      close(*weight.connection, std::move(why), now);
    }
    holder.bytes -= weight.bytes;
    side.bytes -= weight.bytes;
    if (!holder.weights.empty()) side.heaviest.emplace(holder.bytes, &holder);
  }
}

}  // namespace fairlane::net
