#include "client/src/unary/unary_client.hpp"

#include <google/protobuf/message_lite.h>

#include <algorithm>
#include <optional>
#include <thread>
#include <utility>

#include "client/src/base/fork.hpp"
#include "client/src/connection/channel.hpp"
#include "client/src/connection/reconnect_policy.hpp"

namespace fairlane::detail {
namespace {

// The least time that a broker which took the call gets to answer it.
constexpr std::chrono::milliseconds min_answer_time{10'000};

struct UnaryAttempt {
  std::optional<Time> sent_at;
  std::optional<Bytes> response;
  // Empty if the deadline passed first.
  std::optional<CallResult> result;
};

// On the wire, a unary call is a stream of one request and one response.
UnaryAttempt try_once(Channel& channel, const std::string& path, const Bytes& request, Time deadline,
                      const std::function<Time(Time)>& answer_deadline) {
  using Kind = Channel::Event::Kind;
  channel.open(path);
  UnaryAttempt attempt;
  for (bool closed = false; !attempt.result && Clock::now() < deadline;) {
    Channel::Event event = channel.next(deadline);
    if (event.kind == Kind::opened) {
      attempt.sent_at = Clock::now();
      deadline = answer_deadline(*attempt.sent_at);
      channel.write(request);
    }
    if (event.kind == Kind::written && !std::exchange(closed, true)) channel.half_close();
    if (event.kind == Kind::received) attempt.response = std::move(event.response);
    if (event.kind == Kind::answered || event.kind == Kind::received) channel.read();
    if (event.kind == Kind::ended) attempt.result = std::move(event.result);
  }
  return attempt;
}

}  // namespace

UnaryClient::UnaryClient(ConnectionOptions connection, const std::string& service, std::string queue)
    : connection_(std::move(connection)), queue_(std::move(queue)), path_("/fairlane.v1." + service + "/") {}

UnaryClient::~UnaryClient() = default;

Status UnaryClient::call(const Method& method, const google::protobuf::MessageLite& request,
                         google::protobuf::MessageLite& response) {
  if (grpc_is_inherited()) return inherited_grpc_error();
  if (Status invalid = check(connection_); !invalid.ok()) return invalid;
  std::unique_lock lock(mutex_);
  if (idle_.empty()) idle_.push_back(std::make_unique<Channel>(connection_, Destination{queue_}));
  std::unique_ptr<Channel> channel = std::move(idle_.back());
  idle_.pop_back();
  lock.unlock();
  Status status = call_on(*channel, method, request, response);
  lock.lock();
  idle_.push_back(std::move(channel));
  return status;
}

Status UnaryClient::call_on(Channel& channel, const Method& method,
                            const google::protobuf::MessageLite& request,
                            google::protobuf::MessageLite& response) const {
  const auto answer_deadline = [&](Time sent_at) {
    return after(after(sent_at, method.extra_time), std::max(connection_.give_up_after, min_answer_time));
  };
  // Nobody reads the connection between calls, so one that the broker has closed would look alive.
  if (method.retry == Retry::unsafe) channel.disconnect();
  for (ReconnectPolicy reconnect(connection_);;) {
    const UnaryAttempt attempt =
        try_once(channel, path_ + method.name, Bytes::of(request.SerializeAsString()),
                 reconnect.attempt(Clock::now()), answer_deadline);
    if (attempt.response) {
      const std::string_view bytes = attempt.response->view;
      if (response.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return {};
      return {Code::internal, "the broker's answer is malformed"};
    }
    const CallResult result = attempt.result.value_or(no_answer());
    if (!result.is_outage()) return result.status;
    channel.disconnect();
    // An overload is not retried, because the application may have caused it, such as with pulls that it has
    // not settled.
    if (result.is_overload()) return result.status;
    if (attempt.sent_at && method.retry == Retry::unsafe) {
      if (result.is_disk_error() || result.is_cluster_error()) return result.status;
      return {Code::unavailable, "the broker at " + connection_.server + " did not answer (" +
                                     result.status.message() + "): check whether the change was made"};
    }
    // The time that a call was meant to wait is no part of the outage that ended it.
    if (attempt.sent_at && attempt.result && Clock::now() < after(*attempt.sent_at, method.extra_time)) {
      reconnect.connected(*attempt.sent_at);
    }
    const std::optional<Time> retry_at = reconnect.failed(result, Clock::now());
    if (!retry_at) return reconnect.error();
    std::this_thread::sleep_until(*retry_at);
    if (method.before_retry) method.before_retry();
  }
}

}  // namespace fairlane::detail
