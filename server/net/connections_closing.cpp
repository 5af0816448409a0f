// Closes connections so that their clients can read the status of each call first.
//
// A closed socket answers incoming data with a reset, and a gRPC client whose write fails drops whatever it
// has not read yet. So a connection lingers, for a bounded time, while its client may still be sending.
#include <thread>

#include "server/net/connections.hpp"

namespace fairlane::net {
namespace {

using namespace std::chrono_literals;

// The time that the calls of a closing connection get to write their status.
constexpr auto status_write_time = 40ms;
// A client that has sent nothing for this long is taken to have stopped.
constexpr auto linger_silence = 500ms;
constexpr auto max_linger = 1s;
// Flow control stops a client that obeys it well before this, once its calls have ended.
constexpr std::uint64_t max_linger_bytes = 4 << 20;
// How long a shutdown waits for calls to end. One whose client does not read may never do so.
constexpr auto max_wait_for_calls = 1s;
// How long a shutdown then keeps a silent connection open. It is active if its client has recently sent
// something and may not have read a status yet.
constexpr auto idle_shutdown_time = 500ms;
constexpr auto active_shutdown_time = 1s;
constexpr auto recently = 2s;
// For all of that, and for a client that keeps sending.
constexpr auto max_shutdown_time = 2s;

}  // namespace

void Connection::note_dropped(std::uint64_t bytes) {
  dropped_.fetch_add(bytes);
  call_interrupted_at_ = std::chrono::steady_clock::now();
}

bool Connection::may_have_unread_status(model::Time now) const {
  return calls_ != 0 || now < call_interrupted_at_.load() + recently;
}

bool Connection::sent_since(model::Time time) const {
  const std::uint64_t measured = bytes_read_;
  return input_seen_at_.load() >= time || socket_.bytes_read(measured) > measured;
}

void Connections::close(const ConnectionRef& connection, model::Refusal why, model::Time now) {
  if (connection->closing_) return;
  connection->why_closing_ = std::move(why);
  connection->closing_ = true;
  const model::Time earliest = now + status_write_time;
  closing_.emplace_back(connection, now, earliest,
                        connection->may_have_unread_status(now) ? now + max_linger : earliest);
}

void Connections::close_all(const model::Refusal& why, model::Time now) {
  const std::lock_guard lock(mutex_);
  for (const auto& entry : by_descriptor_) close(entry.second, why, now);
}

Connections::Closing::Closing(ConnectionRef closing, model::Time now, model::Time not_before,
                              model::Time not_after)
    : connection(std::move(closing)),
      earliest(not_before),
      latest(not_after),
      last_read(connection->socket_.bytes_read(connection->bytes_read_).value_or(0)),
      last_input(connection->sent_since(now - linger_silence) ? now : model::Time::min()) {}

bool Connections::Closing::still_sending(model::Time now) {
  const std::optional<std::uint64_t> read = connection->socket_.bytes_read(connection->bytes_read_);
  if (!read) return false;
  if (*read > last_read) {
    last_read = *read;
    last_input = now;
  }
  if (!first_read) first_read = read;
  return now < last_input + linger_silence && model::less(*read, *first_read) <= max_linger_bytes;
}

void Connections::disconnect_due(model::Time now, std::uint64_t resident_bytes) {
  const bool may_linger = resident_bytes <= max_total_bytes();
  const std::lock_guard lock(mutex_);
  std::erase_if(closing_, [&](Closing& closing) {
    if (now < closing.earliest) return false;
    if (may_linger && now < closing.latest && closing.still_sending(now)) return false;
    const WatchedSocket& socket = closing.connection->socket_;
    return socket.disconnect() || !socket.open();
  });
}

model::Time Connections::prepare_shutdown() {
  using Clock = std::chrono::steady_clock;
  const model::Time start = Clock::now();
  std::vector<ConnectionRef> with_calls = all();
  while (true) {
    std::erase_if(with_calls, [](const ConnectionRef& connection) { return connection->calls_ == 0; });
    if (with_calls.empty() || Clock::now() >= start + max_wait_for_calls) break;
    std::this_thread::sleep_for(1ms);
  }

  // A client without calls may not be reading at all, and then never answers gRPC's ping.
  const model::Time now = Clock::now();
  const model::Time deadline = start + max_shutdown_time;
  const std::lock_guard lock(mutex_);
  for (const auto& entry : by_descriptor_) {
    const ConnectionRef& connection = entry.second;
    if (connection->calls_ != 0) continue;
    const bool active = connection->may_have_unread_status(start) && connection->sent_since(start - recently);
    closing_.emplace_back(connection, now, now + (active ? active_shutdown_time : idle_shutdown_time),
                          deadline);
  }
  return deadline;
}

}  // namespace fairlane::net
