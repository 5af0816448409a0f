#pragma once

#include <cstdint>
#include <memory>
#include <string_view>

#include "server/model/publish_request.hpp"
#include "server/model/refusal.hpp"

namespace fairlane::wire {

using namespace model;

// Checks an encoded PublishRequest and notes where its messages lie, without decoding them. What it accepts
// is forwarded to consumers byte for byte, so it accepts nothing that protobuf could not parse. One scanner
// serves many requests in turn, so that it rarely allocates.
class PublishScanner {
 public:
  explicit PublishScanner(std::uint64_t max_message_bytes, std::uint32_t max_batches = UINT32_MAX,
                          std::uint32_t max_name_bytes = UINT32_MAX)
      : max_message_bytes_(max_message_bytes), max_batches_(max_batches), max_name_bytes_(max_name_bytes) {}

  enum class Depth : std::uint8_t {
    messages,
    // It skips the batches, so the request is good only for passing on as it is.
    head,
  };

  // The request keeps `owner`, which keeps the bytes alive. Without one, they have to outlive the request.
  Outcome scan(const Rope& bytes, Frame::Owner owner = nullptr, Depth depth = Depth::messages);
  Outcome scan(std::string_view bytes) { return scan(Rope(bytes)); }

  // The one that it has just accepted. It may be kept.
  PublishRequestRef request() const { return request_; }
  // Lets go of it, and of its bytes.
  void release();

 private:
  Outcome scan_batch(const Rope& batch, std::size_t index);
  std::size_t scan_plain_messages(std::string_view bytes);

  std::uint64_t max_message_bytes_;
  std::uint32_t max_batches_;
  std::uint32_t max_name_bytes_;
  // The batches that have messages, and the further pieces of those in which other fields stand between them.
  std::uint32_t pieces_ = 0;
  std::shared_ptr<PublishRequest> request_ = std::make_shared<PublishRequest>();
};

}  // namespace fairlane::wire
