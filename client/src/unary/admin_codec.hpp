// Between the public structs and the generated messages, for the unary calls.
#pragma once

#include <fairlane/admin.hpp>

#include <fairlane/v1/broker.pb.h>

#include <chrono>
#include <string>
#include <string_view>
#include <vector>

namespace fairlane::detail {

// Fills a request, and remembers its first text that is not UTF-8: protobuf would refuse it without a name.
class RequestEncoder {
 public:
  const Status& status() const { return status_; }

  std::string text(std::string_view what, const std::string& value);
  void encode(const QueueConfig& config, v1::QueueConfig& out);
  void encode(const std::string& queue, const QueueUpdate& update, v1::UpdateQueueRequest& out);
  void encode(const Scope& scope, v1::Scope& out);

 private:
  Status status_;
};

void encode_duration(std::chrono::milliseconds duration, google::protobuf::Duration& out);

QueueInfo from_proto(const v1::Queue& queue);
ClientInfo from_proto(const v1::ClientInfo& client);
SourceInfo from_proto(const v1::SourceInfo& source);
ConsumerInfo from_proto(const v1::ConsumerInfo& consumer);
// Moves the payloads out.
std::vector<StoredMessage> take_messages(google::protobuf::RepeatedPtrField<v1::Delivery>& deliveries);

}  // namespace fairlane::detail
