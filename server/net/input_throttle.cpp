#include "server/net/input_throttle.hpp"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <system_error>

namespace fairlane::net {
namespace {

// However large the process is, this much may be buffered between two measurements. It lets the largest
// message through without a pause.
constexpr std::uint64_t min_allowance = 4 << 20;
// A connection that has grown by less is never paused.
constexpr std::uint64_t negligible_growth = 64 << 10;

}  // namespace

InputThrottle::InputThrottle(Connections& connections)
    : connections_(connections), epoll_(epoll_create1(EPOLL_CLOEXEC)), interrupted_(eventfd(0, EFD_CLOEXEC)) {
  if (epoll_ >= 0 && interrupted_ >= 0) return;
  const int error = errno;
  close(epoll_);
  close(interrupted_);
  throw std::system_error(error, std::generic_category());
}

InputThrottle::~InputThrottle() {
  resume_all();
  close(epoll_);
  close(interrupted_);
}

// epoll reports an event only if the socket is still ready when it is asked, and by then gRPC has usually
// read the input. Asking for EPOLLOUT too keeps the event. The kernel removes a socket from the set when it
// closes.
void InputThrottle::add(const ConnectionRef& connection) {
  const int descriptor = connection->socket_.descriptor();
  {
    const std::lock_guard lock(mutex_);
    by_descriptor_[descriptor] = connection;
  }
  epoll_event event{.events = EPOLLIN | EPOLLOUT | EPOLLET, .data = {.fd = descriptor}};
  epoll_ctl(epoll_, EPOLL_CTL_ADD, descriptor, &event);
}

void InputThrottle::interrupt() const { eventfd_write(interrupted_, 1); }

void InputThrottle::wait_for_input() const {
  std::array<pollfd, 2> sources{{{.fd = epoll_, .events = POLLIN}, {.fd = interrupted_, .events = POLLIN}}};
  poll(sources.data(), sources.size(), -1);
}

bool InputThrottle::check(std::uint64_t resident_bytes) {
  const std::vector<int> descriptors = descriptors_with_input();
  if (resident_bytes <= connections_.max_total_bytes()) {
    resume_all();
    return !descriptors.empty();
  }
  track(descriptors);
  update_senders();
  const std::uint64_t room = model::less(connections_.ceiling_bytes(), resident_bytes);
  pause_largest(std::max(room, min_allowance));
  if (room == 0) disconnect_if_pausing_failed();
  any_paused_ = std::ranges::any_of(
      senders_, [](const auto& entry) { return entry.second.paused_at_measurement.has_value(); });
  return !descriptors.empty() || any_paused_;
}

std::vector<int> InputThrottle::descriptors_with_input() const {
  constexpr int batch = 1024;
  std::array<epoll_event, batch> events;
  std::vector<int> descriptors;
  for (int count = batch; count == batch;) {
    count = epoll_wait(epoll_, events.data(), batch, 0);
    for (int i = 0; i < count; ++i) descriptors.push_back(int{events[i].data.fd});
  }
  return descriptors;
}

void InputThrottle::track(const std::vector<int>& descriptors) {
  const std::lock_guard lock(mutex_);
  for (const int descriptor : descriptors) {
    if (ConnectionRef connection = by_descriptor_[descriptor].lock())
      senders_.try_emplace(std::move(connection));
  }
}

// Also resumes the connections that a measurement has left open, and drops those that need no more attention.
void InputThrottle::update_senders() {
  const std::uint64_t measurements = connections_.measurements();
  for (auto entry = senders_.begin(); entry != senders_.end();) {
    const Connection& connection = *entry->first;
    Sender& sender = entry->second;
    const std::optional<std::uint64_t> read = connection.socket_.bytes_read(connection.bytes_read_);
    sender.bytes_read = read.value_or(0);
    sender.growth = connection.growth_since_measurement(sender.bytes_read);
    if (sender.paused_at_measurement.value_or(measurements) != measurements && !connection.closing_) {
      connection.socket_.pause_input(false);
      sender.paused_at_measurement.reset();
    }
    const bool keep = read && (sender.paused_at_measurement || sender.growth >= negligible_growth);
    entry = keep ? std::next(entry) : senders_.erase(entry);
  }
}

// Paused connections do not count against the allowance, or a flood would use it up for everyone else.
void InputThrottle::pause_largest(std::uint64_t allowance) {
  std::vector<Senders::value_type*> running;
  for (auto& entry : senders_) {
    if (!entry.second.paused_at_measurement) running.push_back(&entry);
  }
  std::ranges::sort(running, {}, [](const auto* entry) { return entry->second.growth; });
  std::uint64_t total = 0;
  for (auto* entry : running) {
    Sender& sender = entry->second;
    total += sender.growth;
    if (total <= allowance) continue;
    entry->first->socket_.pause_input(true);
    sender.paused_at_measurement = connections_.measurements();
    sender.bytes_read_when_paused = sender.bytes_read;
  }
}

// A pause stops neither a Unix socket nor a peer on the same link that sends with the highest TTL. Once such
// connections exceed the whole limit by themselves, there is no time left to send them a status.
void InputThrottle::disconnect_if_pausing_failed() {
  std::vector<std::pair<std::uint64_t, ConnectionRef>> excesses;
  for (const auto& [connection, sender] : senders_) {
    if (!sender.paused_at_measurement) continue;
    const std::uint64_t read_since = model::less(sender.bytes_read, sender.bytes_read_when_paused);
    excesses.emplace_back(std::min(read_since, sender.growth), connection);
  }
  std::ranges::sort(excesses, {}, [](const auto& excess) { return excess.first; });
  std::uint64_t total = 0;
  for (const auto& [bytes, connection] : excesses) {
    total += bytes;
    if (total <= connections_.max_transit_bytes) continue;
    connections_.disconnect_flooding(*connection);
    senders_.erase(connection);
  }
}

void InputThrottle::resume_all() {
  if (senders_.empty()) return;
  for (const auto& [connection, sender] : senders_) {
    if (sender.paused_at_measurement) connection->socket_.pause_input(false);
  }
  senders_.clear();
  any_paused_ = false;
}

}  // namespace fairlane::net
