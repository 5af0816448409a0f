#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "server/core/admission/publisher.hpp"
#include "server/model/rope.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::wire {

using namespace model;

// Checks an encoded PublishRequest and notes where its messages lie, without decoding them. What it accepts
// is forwarded to consumers byte for byte, so it accepts nothing that protobuf could not parse.
// One scanner serves many requests in turn, so that it rarely allocates.
class PublishScanner {
 public:
  explicit PublishScanner(std::uint64_t max_message_bytes, std::uint32_t max_batches = UINT32_MAX,
                          std::uint32_t max_name_bytes = UINT32_MAX)
      : max_message_bytes_(max_message_bytes), max_batches_(max_batches), max_name_bytes_(max_name_bytes) {}

  // The request's bytes and its list of pieces must outlive the calls below.
  model::Outcome scan(const Rope& request);
  model::Outcome scan(std::string_view request) { return scan(Rope(request)); }

  std::string_view queue() const { return queue_; }
  std::string_view producer_id() const { return producer_id_; }
  std::uint64_t sequence() const { return sequence_; }
  // Calls visit(source, delay, entries) for messages that are next to each other, in order.
  template <class Visit>
  void for_each_stretch(Visit visit) const {
    for (const Stretch& stretch : stretches_)
      visit(stretch.source, stretch.delay,
            stretch.bytes.prefix(ends_[stretch.first_end + stretch.count - 1]));
  }
  // Copies the messages into runs, which frees gRPC's read buffers and puts them on the shard's node.
  core::Publication build(std::string_view default_source, const runtime::NodeMemory& memory) const;

 private:
  // Messages that are next to each other in the request.
  struct Stretch {
    std::string_view source;
    // From the first of them to the end of their batch.
    Rope bytes;
    std::uint32_t first_end;
    std::uint32_t count;
    model::Duration delay{};
  };

  model::Outcome scan_batch(const Rope& batch, std::size_t index);
  std::size_t scan_plain_messages(std::string_view bytes);

  std::uint64_t max_message_bytes_;
  std::uint32_t max_batches_;
  std::uint32_t max_name_bytes_;
  // The batches that have messages, and the further pieces of those in which other fields stand between them.
  std::uint32_t pieces_ = 0;
  Joined joined_;
  std::string_view queue_;
  std::string_view producer_id_;
  std::uint64_t sequence_ = 0;
  std::vector<Stretch> stretches_;
  // For each message, where it ends in its stretch.
  std::vector<std::uint32_t> ends_;
};

}  // namespace fairlane::wire
