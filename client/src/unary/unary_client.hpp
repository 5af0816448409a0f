#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

#include <chrono>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

namespace google::protobuf {
class MessageLite;
}

namespace fairlane::detail {

class Channel;

// Makes the unary calls of one service, and retries them during outages. It is thread-safe. Calls that
// overlap get a connection each, so a long call delays no other.
class UnaryClient {
 public:
  // Whether a call may be made again when the broker might already have acted on it.
  enum class Retry { safe, unsafe };

  struct Method {
    std::string name;
    Retry retry = Retry::safe;
    // How much longer than usual a healthy broker may take to answer.
    std::chrono::milliseconds extra_time{0};
    // Called before each retry. It may change the request.
    std::function<void()> before_retry;
  };

  // If `queue` is given, calls go to the broker that owns that queue.
  UnaryClient(ConnectionOptions connection, const std::string& service, std::string queue = {});
  ~UnaryClient();

  Status call(const Method& method, const google::protobuf::MessageLite& request,
              google::protobuf::MessageLite& response);

 private:
  Status call_on(Channel& channel, const Method& method, const google::protobuf::MessageLite& request,
                 google::protobuf::MessageLite& response) const;

  const ConnectionOptions connection_;
  const std::string queue_;
  const std::string path_;
  std::mutex mutex_;
  std::vector<std::unique_ptr<Channel>> idle_;
};

}  // namespace fairlane::detail
