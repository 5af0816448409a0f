#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <unordered_map>
#include <vector>

#include "server/net/connections.hpp"

namespace fairlane::net {

// Bounds what gRPC buffers between two calls of Connections::measure(), and affects only the connections that
// cause it.
//
// A measurement visits every connection and takes locks, so on a busy machine the next one can be 200 ms
// away, and in that time one peer can send 100 MB. The throttle visits only the connections that have had
// input since its last check, and shares no lock with a measurement. When memory is short, it pauses the
// input of those that gRPC has buffered most for, until a measurement has decided whether to close them.
class InputThrottle {
 public:
  // Throws std::system_error if the process is out of descriptors.
  explicit InputThrottle(Connections& connections);
  ~InputThrottle();
  InputThrottle(const InputThrottle&) = delete;
  InputThrottle& operator=(const InputThrottle&) = delete;

  // For any thread. A connection must be added before gRPC gets its socket.
  void add(const ConnectionRef& connection);
  bool any_paused() const { return any_paused_; }
  // From now on, wait_for_input() returns at once.
  void interrupt() const;

  // For one thread. check() returns false if no connection has had input and none is paused.
  bool check(std::uint64_t resident_bytes);
  void wait_for_input() const;

 private:
  // A connection that has had input lately, or is paused.
  struct Sender {
    // How much more gRPC buffers for it than at the last measurement.
    std::uint64_t growth = 0;
    std::uint64_t bytes_read = 0;
    // The number of finished measurements, and the bytes read, when it was paused.
    std::optional<std::uint64_t> paused_at_measurement;
    std::uint64_t bytes_read_when_paused = 0;
  };
  using Senders = std::unordered_map<ConnectionRef, Sender>;

  std::vector<int> descriptors_with_input() const;
  void track(const std::vector<int>& descriptors);
  void update_senders();
  void pause_largest(std::uint64_t allowance);
  void disconnect_if_pausing_failed();
  void resume_all();

  Connections& connections_;
  const int epoll_;
  const int interrupted_;
  std::atomic<bool> any_paused_{false};
  Senders senders_;

  std::mutex mutex_;
  std::unordered_map<int, std::weak_ptr<Connection>> by_descriptor_;
};

}  // namespace fairlane::net
