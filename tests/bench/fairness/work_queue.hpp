// The systems under comparison, each as one queue in memory on a fresh server. Failures throw.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <stop_token>
#include <string>
#include <string_view>

namespace fairlane::bench {

// One client, on a connection of its own.
class Sender {
 public:
  virtual ~Sender() = default;
  // Only Fairlane has a use for the source.
  virtual void send(std::string_view payload, std::string_view source) = 0;
  // Sends what has gathered, if the system's client leaves that to its caller.
  virtual void push() {}
};

class WorkQueue {
 public:
  using Handler = std::function<void(std::string_view payload)>;

  virtual ~WorkQueue() = default;
  virtual std::unique_ptr<Sender> connect(const std::string& client) = 0;
  // One worker, on a connection of its own. It acks each message after the handler, and unless told
  // otherwise holds one at a time. It calls `ready` once it has subscribed.
  virtual void work(const std::stop_token& stop, const std::function<void()>& ready,
                    const Handler& handle) = 0;
  // Asked once the workers have ended.
  virtual std::uint64_t unacked() = 0;
};

// How long a peer's worker waits for a message before it looks at its stop token.
inline constexpr std::chrono::milliseconds poll_interval{500};

std::unique_ptr<WorkQueue> start_jetstream();
std::unique_ptr<WorkQueue> start_rabbitmq();
std::unique_ptr<WorkQueue> start_redis();

}  // namespace fairlane::bench
