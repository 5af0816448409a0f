// Measures the memory in transit, and ends the calls that hold too much of it.
#include <queue>

#include <fmt/core.h>

#include "server/logging/log.hpp"
#include "server/net/connections.hpp"

namespace fairlane::net {
namespace {

using model::less;
using model::Limit;

// Allowances for input that never reaches a call: frame headers, TLS records, window updates and pings.
constexpr std::uint64_t overhead_per_message = 96;
constexpr std::uint64_t overhead_divisor = 128;
constexpr std::uint64_t overhead_per_second = 64;

std::uint64_t amount(const std::atomic<std::int64_t>& bytes) { return std::max<std::int64_t>(bytes, 0); }

}  // namespace

// The memory that would be freed by closing a connection or, if `use` is set, by ending that use of it.
struct Connections::Usage {
  const ConnectionRef* connection;
  ConnectionUse* use;
  // Empty if the memory belongs to no single client.
  std::string_view client;
  model::Purpose purpose;
  std::uint64_t bytes;
};

void Connection::note_call(int change) {
  if (calls_.fetch_add(change) + change == 0) last_call_ended_ = true;
}

void Connection::note_read(std::uint64_t bytes) {
  accounted_.fetch_add(bytes + bytes / overhead_divisor + overhead_per_message, std::memory_order_relaxed);
}

void Connection::note_written(std::uint64_t bytes) {
  accounted_.fetch_add(bytes / overhead_divisor / 2 + overhead_per_message, std::memory_order_relaxed);
}

// A concurrent measurement raises bytes_read_ before it clears accounted_. Loading them in the opposite order
// can make the result too low, but never too high.
std::uint64_t Connection::growth_since_measurement(std::uint64_t bytes_read) const {
  const std::uint64_t accounted = accounted_;
  return less(bytes_read, bytes_read_ + accounted);
}

void Connections::disconnect_flooding(const Connection& connection) {
  // One that is closing has been counted already.
  if (!connection.socket_.disconnect() || connection.closing_) return;
  budget_.count_hit(Limit::transit_memory);
  log::warn("connection_closed", "it sends too fast while the broker is out of memory (max_transit_memory)",
            {{"peer", connection.address_}});
}

std::uint64_t Connections::usage_of(const Connection& connection) const {
  return connection.buffered_ + amount(connection.held_) + (connection.admitted_ ? 0 : connection_bytes_);
}

// gRPC accepts a header of any length, and copies the part that it has again for each new frame. The
// connection must be over the limit in two measurements in a row, because its first call may be waiting for a
// transport thread.
void Connections::disconnect_if_sending_without_call(Connection& connection) {
  const bool over_limit =
      connection.buffered_ > max_bytes_without_a_call_ && (!connection.admitted_ || connection.calls_ == 0);
  if (!std::exchange(connection.over_limit_without_call_, over_limit) || !over_limit ||
      !connection.socket_.disconnect())
    return;
  connection.buffered_ = 0;
  budget_.count_hit(Limit::header_bytes);
  log::warn("connection_closed", "it sends megabytes without making a call (max_header_bytes)",
            {{"peer", connection.address_}});
}

// The estimate for a connection is reset when its last call ends, but that may never happen on a shared one.
// There the bytes that gRPC has probably discarded are subtracted, and added back if the process grows too
// large.
void Connections::subtract_dropped(Connection& connection) {
  const std::uint64_t dropped = std::min(connection.dropped_.exchange(0), connection.buffered_);
  if (!connection.shared_) return;
  connection.buffered_ -= dropped;
  connection.presumed_dropped_ += dropped;
}

bool Connections::measure(model::Time now, std::uint64_t resident_bytes) {
  const std::uint64_t seconds = (now - overhead_credited_at_) / std::chrono::seconds(1);
  overhead_credited_at_ += std::chrono::seconds(seconds);
  std::vector<ConnectionRef> open;
  std::uint64_t total = 0;
  std::uint64_t buffered = 0;
  for (ConnectionRef& connection : all()) {
    const std::optional<std::uint64_t> read = connection->socket_.update_bytes_read(connection->bytes_read_);
    if (!read) {
      const std::lock_guard lock(mutex_);
      unregister(*connection);
      continue;
    }
    const std::uint64_t more = less(*read, connection->bytes_read_);
    // A new connection gets no allowance for the time before it, when nothing may have been measured.
    const std::uint64_t allowance = connection->bytes_read_ == 0 ? 0 : seconds * overhead_per_second;
    connection->bytes_read_ += more;
    if (more != 0) connection->input_seen_at_ = now;
    connection->buffered_ =
        less(connection->buffered_ + more, connection->accounted_.exchange(0) + allowance);
    // gRPC discards data for calls that have ended, and no call accounts for it.
    if (connection->last_call_ended_.exchange(false) && connection->calls_ == 0)
      connection->buffered_ = connection->presumed_dropped_ = 0;
    subtract_dropped(*connection);
    if (resident_bytes > ceiling_bytes())
      connection->buffered_ += std::exchange(connection->presumed_dropped_, 0);
    if (connection->closing_) continue;
    disconnect_if_sending_without_call(*connection);
    buffered += connection->buffered_;
    total += usage_of(*connection);
    open.push_back(std::move(connection));
  }
  // Discarded data can make the estimate too high, so it is capped by the real size of the process.
  const std::uint64_t overestimate = less(buffered, less(resident_bytes, budget_.messages));
  total -= overestimate;
  transit_bytes_ = total;
  const bool over_limit = total > max_transit_bytes;
  if (over_limit) {
    const std::lock_guard lock(mutex_);
    shed(open, max_transit_bytes + overestimate, now);
  }
  ++measurements_;
  return over_limit;
}

// gRPC does not say which call it buffers for. On a shared connection, the buffered bytes are divided among
// the uses in proportion to the most that each may have buffered. Only closing the connection frees the
// remainder.
void Connections::list_usages(const ConnectionRef& connection, std::vector<Usage>& usages) const {
  if (!connection->shared_ || !connection->slot_) {
    Usage whole{&connection, nullptr, {}, model::Purpose::publish, usage_of(*connection)};
    for (const auto& [client, user] : connection->users_) {
      whole.client = client;
      for (const ConnectionUseRef& use : user.uses) {
        if (use && use->calls_ != 0) whole.purpose = use->purpose_;
      }
    }
    return usages.push_back(whole);
  }
  subtract_dropped(*connection);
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
    if (!use->ending_) usages.push_back({&connection, use, use->client_, use->purpose_, bytes});
  }
  usages.push_back({&connection, nullptr, {}, model::Purpose::publish, less(buffered, possible)});
}

// Ends the largest usage of the client that holds the most, again and again until the total is at most
// `most`. Consumers and operators are chosen only while they together hold more than publishers do. Memory
// that belongs to no client is grouped by host. Among such connections of about the same size the oldest is
// closed first, because the largest would be the one that is just sending its first call.
void Connections::shed(const std::vector<ConnectionRef>& connections, std::uint64_t most, model::Time now) {
  struct Holder {
    std::uint64_t bytes = 0;
    std::priority_queue<std::tuple<std::uint64_t, std::uint64_t, const Usage*>> usages;
  };
  struct Category {
    std::uint64_t bytes = 0;
    std::map<std::pair<bool, std::string_view>, Holder> holders;
    std::priority_queue<std::pair<std::uint64_t, Holder*>> largest;
  };
  std::vector<Usage> usages;
  for (const ConnectionRef& connection : connections) list_usages(connection, usages);
  Category publishers;
  Category others;
  for (const Usage& usage : usages) {
    const Connection& connection = **usage.connection;
    const bool known = !usage.client.empty();
    Category& category = usage.purpose == model::Purpose::publish ? publishers : others;
    Holder& holder = category.holders[{known, known ? usage.client : connection.host_}];
    category.bytes += usage.bytes;
    holder.bytes += usage.bytes;
    holder.usages.emplace(known ? usage.bytes : usage.bytes / connection_bytes_, added_ - connection.serial_,
                          &usage);
  }
  for (Category* category : {&publishers, &others}) {
    for (auto& entry : category->holders) category->largest.emplace(entry.second.bytes, &entry.second);
  }

  while (publishers.bytes + others.bytes > most) {
    Category& category = others.bytes > publishers.bytes ? others : publishers;
    Holder& holder = *category.largest.top().second;
    category.largest.pop();
    const Usage& usage = *std::get<const Usage*>(holder.usages.top());
    holder.usages.pop();
    model::Refusal why{
        model::Reason::memory_full,
        fmt::format(
            "the {}: its client has {} bytes of requests and responses on their way, the most of any, "
            "and the broker has room for {} in all (max_transit_memory)",
            usage.use != nullptr ? "call is ended" : "connection is closed", holder.bytes,
            max_transit_bytes)};
    budget_.count_hit(Limit::transit_memory);
    log::warn(usage.use != nullptr ? "calls_ended" : "connection_closed", why.message,
              {{"client", usage.client}, {"peer", (*usage.connection)->address_}});
    if (usage.use != nullptr) {
      usage.use->why_ending_ = std::move(why);
      usage.use->ending_ = true;
    } else {
      close(*usage.connection, std::move(why), now);
    }
    holder.bytes -= usage.bytes;
    category.bytes -= usage.bytes;
    if (!holder.usages.empty()) category.largest.emplace(holder.bytes, &holder);
  }
}

}  // namespace fairlane::net
