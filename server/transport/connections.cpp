#include "server/transport/connections.hpp"

#include <sys/resource.h>

#include <algorithm>
#include <queue>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/log.hpp"

namespace fairlane::transport {
namespace {

using core::less;
using core::Limit;
using Clock = std::chrono::steady_clock;

// Measured, and rounded up.
constexpr std::int64_t plain_connection_bytes = 20 << 10;
constexpr std::int64_t tls_connection_bytes = 96 << 10;
constexpr std::chrono::milliseconds time_to_tell{40};
// What a connection may send before a transport thread has seen its first calls.
constexpr std::uint64_t first_calls_bytes = 2 << 20;
// What comes in and reaches no call: frames' headers, TLS, window updates and pings.
constexpr std::uint64_t overhead_per_message = 96;
constexpr std::uint64_t overhead_divisor = 128;
constexpr std::uint64_t overhead_per_second = 64;

// Storage has to keep descriptors, whatever clients do.
std::uint32_t usable_descriptors() {
  rlimit limit{.rlim_cur = UINT32_MAX};
  getrlimit(RLIMIT_NOFILE, &limit);
  const auto all = static_cast<std::uint32_t>(std::min<rlim_t>(limit.rlim_cur, UINT32_MAX));
  return all - std::min(all / 4, 1000U);
}

}  // namespace

void Connection::note_call(int change) {
  if (calls_.fetch_add(change) + change == 0) lost_last_call_ = true;
}

void Connection::note_read(std::uint64_t bytes) {
  explained_.fetch_add(bytes + bytes / overhead_divisor + overhead_per_message, std::memory_order_relaxed);
}

void Connection::note_written(std::uint64_t bytes) {
  explained_.fetch_add(bytes / overhead_divisor / 2 + overhead_per_message, std::memory_order_relaxed);
}

Connections::Connections(const config::Settings& settings, runtime::SharedBudget& budget)
    : max_pending(std::min(settings.max_pending_connections, std::max(usable_descriptors() / 4, 1U))),
      max_adopted(std::min(settings.max_connections, usable_descriptors() - max_pending)),
      max_adopted_per_client(
          max_adopted == settings.max_connections
              ? settings.max_connections_per_client
              : std::min(settings.max_connections_per_client, max_adopted - max_adopted / 5)),
      max_transit_bytes(settings.max_transit_memory != 0
                            ? settings.max_transit_memory
                            : std::max(budget.memory_limit / 4, 4 * settings.max_request_bytes)),
      budget_(budget),
      connection_bytes_(settings.tls_certificate.empty() ? plain_connection_bytes : tls_connection_bytes),
      max_bytes_without_a_call_(first_calls_bytes + 4 * settings.max_header_bytes) {}

void Connections::add(int descriptor, std::string host, std::string address) {
  auto connection = std::make_shared<Connection>();
  connection->socket_ = WatchedSocket(descriptor);
  connection->host_ = std::move(host);
  connection->address_ = std::move(address);
  connection->listed_ = true;

  const std::lock_guard lock(mutex_);
  if (const auto earlier = by_descriptor_.find(descriptor); earlier != by_descriptor_.end())
    forget(*earlier->second);
  connection->serial_ = ++added_;
  if (pending_count_ >= max_pending) make_room_for_pending();
  std::list<Connection*>& of_host = pending_[connection->host_];
  connection->in_pending_ = of_host.insert(of_host.end(), connection.get());
  ++pending_count_;
  by_address_[connection->address_] = connection;
  by_descriptor_[descriptor] = std::move(connection);
}

void Connections::add_unix(int descriptor) {
  add(descriptor, std::string(unix_host), fmt::format("{}:{}", unix_host, ++unix_added_));
}

std::string Connections::unix_address_of(int descriptor) const {
  const std::lock_guard lock(mutex_);
  const auto found = by_descriptor_.find(descriptor);
  const bool known = found != by_descriptor_.end() && found->second->host_ == unix_host;
  return known ? found->second->address_ : fmt::format("{}:0", unix_host);
}

void Connections::make_room_for_pending() {
  const auto fewer = [](const auto& one, const auto& other) {
    return one.second.size() < other.second.size();
  };
  Connection& oldest = *std::max_element(pending_.begin(), pending_.end(), fewer)->second.front();
  if (oldest.socket_.cut()) {
    budget_.count_hit(Limit::pending_connections);
    log::warn("connection_closed",
              "it has made no call, and another needs its place (max_pending_connections)",
              {{"peer", oldest.address_}});
  }
  forget(oldest);
}

ConnectionRef Connections::find(const std::string& address) {
  const std::lock_guard lock(mutex_);
  const auto found = by_address_.find(address);
  return found != by_address_.end() ? found->second : std::make_shared<Connection>();
}

std::optional<core::Refusal> Connections::adopt(Connection& connection, const std::string& client) {
  if (const core::Refusal* why = connection.closing()) return *why;
  if (connection.adopted_) return std::nullopt;
  std::unique_lock lock(mutex_);
  std::optional<core::Refusal> refusal = try_to_adopt(connection, client);
  const core::Time start = Clock::now();
  if (!refusal || start < next_recount_) return refusal;
  // Some may have closed since the last sweep. Looking takes at most a tenth of the time.
  next_recount_ = core::never;
  lock.unlock();
  forget_closed();
  lock.lock();
  next_recount_ = start + 10 * (Clock::now() - start);
  return try_to_adopt(connection, client);
}

std::optional<core::Refusal> Connections::try_to_adopt(Connection& connection, const std::string& client) {
  if (connection.adopted_ || !connection.listed_) return std::nullopt;
  const auto too_many = [](Limit limit, const std::string& who, std::size_t count) {
    return core::Refusal{core::Reason::too_many_connections,
                         fmt::format("{} already has {} connections ({})", who, count, name_of(limit)),
                         limit};
  };
  const auto own = by_client_.find(client);
  if (own != by_client_.end() && own->second >= max_adopted_per_client)
    return too_many(Limit::connections_per_client, "client " + quote(client), own->second);
  const std::size_t adopted = by_descriptor_.size() - pending_count_;
  if (adopted >= max_adopted) return too_many(Limit::connections, "the broker", adopted);
  std::shared_ptr<core::Account> account = budget_.account(client);
  if (auto refusal = budget_.check_calls(client, *account, connection_bytes_ + call_bytes)) return refusal;

  leave_pending(connection);
  budget_.use_for_calls(*account, connection_bytes_);
  ++by_client_[client];
  connection.client_ = client;
  connection.account_ = std::move(account);
  connection.adopted_ = true;
  return std::nullopt;
}

void Connections::leave_pending(Connection& connection) {
  const auto of_host = pending_.find(connection.host_);
  of_host->second.erase(connection.in_pending_);
  if (of_host->second.empty()) pending_.erase(of_host);
  --pending_count_;
}

void Connections::forget(Connection& connection) {
  if (!std::exchange(connection.listed_, false)) return;
  if (connection.adopted_) {
    budget_.use_for_calls(*connection.account_, -connection_bytes_);
    if (--by_client_[connection.client_] == 0) by_client_.erase(connection.client_);
  } else {
    leave_pending(connection);
  }
  const auto named = by_address_.find(connection.address_);
  if (named != by_address_.end() && named->second.get() == &connection) by_address_.erase(named);
  by_descriptor_.erase(connection.socket_.descriptor());
}

std::vector<ConnectionRef> Connections::all() const {
  const std::lock_guard lock(mutex_);
  std::vector<ConnectionRef> connections;
  connections.reserve(by_descriptor_.size());
  for (const auto& entry : by_descriptor_) connections.push_back(entry.second);
  return connections;
}

// Asks the kernel without the lock, which every call needs when it begins.
void Connections::forget_closed() {
  for (const ConnectionRef& connection : all()) {
    if (connection->socket_.open()) continue;
    const std::lock_guard lock(mutex_);
    forget(*connection);
  }
}

bool Connections::empty() const {
  const std::lock_guard lock(mutex_);
  return by_descriptor_.empty() && closing_.empty();
}

std::size_t Connections::count_open() {
  forget_closed();
  const std::lock_guard lock(mutex_);
  return by_descriptor_.size();
}

std::uint64_t Connections::weight_of(const Connection& connection) const {
  return connection.buffered_ + std::max<std::int64_t>(connection.held_, 0) +
         (connection.adopted_ ? 0 : connection_bytes_);
}

// gRPC takes a header of any length, and copies what it has of it for each frame. A first call may be on its
// way to a transport thread, so the connection has until the next sweep.
void Connections::cut_if_it_sends_without_a_call(Connection& connection) {
  const bool suspect =
      connection.buffered_ > max_bytes_without_a_call_ && (!connection.adopted_ || connection.calls_ == 0);
  if (!std::exchange(connection.suspect_, suspect) || !suspect || !connection.socket_.cut()) return;
  connection.buffered_ = 0;
  budget_.count_hit(Limit::header_bytes);
  log::warn("connection_closed", "it sends megabytes without making a call (max_header_bytes)",
            {{"peer", connection.address_}});
}

bool Connections::sweep(core::Time now, std::uint64_t resident_bytes) {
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
    connection->buffered_ = less(connection->buffered_ + more,
                                 connection->explained_.exchange(0) + seconds * overhead_per_second);
    // What was sent to calls that had ended is gone, and was never explained.
    if (connection->lost_last_call_.exchange(false) && connection->calls_ == 0) connection->buffered_ = 0;
    cut_if_it_sends_without_a_call(*connection);
    if (connection->closing_) continue;
    buffered += connection->buffered_;
    total += weight_of(*connection);
    open.push_back(std::move(connection));
  }
  // For the same reason the estimate can be too high, and the process's real size bounds it.
  total -= less(buffered, less(resident_bytes, budget_.messages));
  transit_bytes_ = total;
  if (total <= max_transit_bytes) return false;
  const std::lock_guard lock(mutex_);
  shed(open, total - max_transit_bytes, now);
  return true;
}

// A connection that belongs to no client yet stands for its host. Of those that weigh about the same the
// oldest goes first, or it would be the one that is just sending its first call.
void Connections::shed(const std::vector<ConnectionRef>& connections, std::uint64_t excess, core::Time now) {
  struct Holder {
    std::uint64_t bytes = 0;
    std::priority_queue<std::tuple<std::uint64_t, std::uint64_t, std::uint64_t, const ConnectionRef*>>
        connections;
  };
  std::map<std::pair<bool, std::string_view>, Holder> holders;
  for (const ConnectionRef& connection : connections) {
    const bool adopted = connection->adopted_;
    Holder& holder = holders[{adopted, adopted ? connection->client_ : connection->host_}];
    const std::uint64_t weight = weight_of(*connection);
    holder.bytes += weight;
    holder.connections.emplace(adopted ? weight : weight / connection_bytes_, added_ - connection->serial_,
                               weight, &connection);
  }
  std::priority_queue<std::pair<std::uint64_t, Holder*>> heaviest;
  for (auto& entry : holders) heaviest.emplace(entry.second.bytes, &entry.second);

  while (excess > 0 && !heaviest.empty()) {
    Holder& holder = *heaviest.top().second;
    heaviest.pop();
    const auto [rank, age, weight, connection] = holder.connections.top();
    holder.connections.pop();
    const std::string why = fmt::format(
        "the connection is closed: its client has {} bytes of requests and responses on their way, the most "
        "of any, and the broker has room for {} in all (max_transit_memory)",
        holder.bytes, max_transit_bytes);
    budget_.count_hit(Limit::transit_memory);
    log::warn("connection_closed", why,
              {{"client", (*connection)->client_}, {"peer", (*connection)->address_}});
    close(*connection, {core::Reason::memory_full, why}, now);
    holder.bytes -= weight;
    excess = less(excess, weight);
    if (!holder.connections.empty()) heaviest.emplace(holder.bytes, &holder);
  }
}

void Connections::close(const ConnectionRef& connection, core::Refusal why, core::Time now) {
  if (connection->closing_) return;
  connection->why_closing_ = std::move(why);
  connection->closing_ = true;
  connection->cut_at_ = now + time_to_tell;
  closing_.push_back(connection);
}

void Connections::close_all(const core::Refusal& why, core::Time now) {
  const std::lock_guard lock(mutex_);
  for (const auto& entry : by_descriptor_) close(entry.second, why, now);
}

void Connections::cut_due(core::Time now) {
  const std::lock_guard lock(mutex_);
  std::erase_if(closing_, [&](const ConnectionRef& connection) {
    return connection->cut_at_ <= now && (connection->socket_.cut() || !connection->socket_.open());
  });
}

}  // namespace fairlane::transport
