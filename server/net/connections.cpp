#include "server/net/connections.hpp"

#include <sys/resource.h>

#include <algorithm>

#include <fmt/core.h>

#include "server/logging/log.hpp"

namespace fairlane::net {
namespace {

using model::less;
using model::Limit;

// The memory of an idle connection, measured and rounded up.
constexpr std::int64_t plain_connection_bytes = 20 << 10;
constexpr std::int64_t tls_connection_bytes = 96 << 10;
// What a connection may send before a transport thread has seen its first calls.
constexpr std::uint64_t first_calls_bytes = 2 << 20;

// Some descriptors are kept back for storage, however many connections clients open.
std::uint32_t usable_descriptors() {
  rlimit limit{.rlim_cur = UINT32_MAX};
  getrlimit(RLIMIT_NOFILE, &limit);
  const auto all = static_cast<std::uint32_t>(std::min<rlim_t>(limit.rlim_cur, UINT32_MAX));
  return all - std::min(all / 4, 1000U);
}

}  // namespace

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

Connections::Added Connections::add(int descriptor, std::string host, std::string address) {
  auto connection = std::make_shared<Connection>(descriptor);
  connection->host_ = std::move(host);
  connection->address_ = std::move(address);
  connection->registered_ = true;

  const std::lock_guard lock(mutex_);
  if (const auto earlier = by_descriptor_.find(descriptor); earlier != by_descriptor_.end())
    unregister(*earlier->second);
  connection->serial_ = ++added_;
  add_pending(*connection);
  const auto same_address = by_address_.find(connection->address_);
  const bool unique = same_address == by_address_.end() || !same_address->second->socket_.open();
  if (!unique) connection->address_ += fmt::format("#{}", connection->serial_);
  by_address_[connection->address_] = connection;
  by_descriptor_[descriptor] = connection;
  return {std::move(connection), unique};
}

ConnectionRef Connections::add_unix(int descriptor) {
  return add(descriptor, std::string(unix_host), fmt::format("{}:{}", unix_host, ++unix_added_)).connection;
}

std::string Connections::address_of(int descriptor) const {
  const std::lock_guard lock(mutex_);
  const auto found = by_descriptor_.find(descriptor);
  return found != by_descriptor_.end() ? found->second->address_ : fmt::format("{}:0", unix_host);
}

void Connections::make_room_for_pending() {
  const auto fewer = [](const auto& one, const auto& other) {
    return one.second.size() < other.second.size();
  };
  Connection& oldest = *std::max_element(pending_.begin(), pending_.end(), fewer)->second.front();
  if (oldest.socket_.disconnect()) {
    budget_.count_hit(Limit::pending_connections);
    log::warn("connection_closed",
              "it has made no call, and another needs its place (max_pending_connections)",
              {{"peer", oldest.address_}});
  }
  unregister(oldest);
}

ConnectionRef Connections::find(const std::string& address) {
  const std::lock_guard lock(mutex_);
  const auto found = by_address_.find(address);
  return found != by_address_.end() ? found->second : std::make_shared<Connection>();
}

// Connections with reserved slots use descriptors that would otherwise be left for pending connections.
void Connections::add_pending(Connection& connection) {
  const std::uint64_t most = less(max_pending, less(admitted_.total(), max_adopted));
  if (pending_count_ != 0 && pending_count_ >= most) make_room_for_pending();
  std::list<Connection*>& of_host = pending_[connection.host_];
  connection.in_pending_ = of_host.insert(of_host.end(), &connection);
  ++pending_count_;
}

void Connections::remove_pending(Connection& connection) {
  const auto of_host = pending_.find(connection.host_);
  of_host->second.erase(connection.in_pending_);
  if (of_host->second.empty()) pending_.erase(of_host);
  --pending_count_;
}

void Connections::unregister(Connection& connection) {
  if (!std::exchange(connection.registered_, false)) return;
  connection.slot_ ? release_slot(connection) : remove_pending(connection);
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

// The system calls are made without the mutex, because every new call needs that.
void Connections::unregister_closed() {
  for (const ConnectionRef& connection : all()) {
    if (connection->socket_.open()) continue;
    const std::lock_guard lock(mutex_);
    unregister(*connection);
  }
}

bool Connections::empty() const {
  const std::lock_guard lock(mutex_);
  return by_descriptor_.empty() && closing_.empty();
}

std::size_t Connections::count_open() {
  unregister_closed();
  const std::lock_guard lock(mutex_);
  return by_descriptor_.size();
}

}  // namespace fairlane::net
