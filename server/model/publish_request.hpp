#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string_view>
#include <vector>

#include "server/model/frame.hpp"

namespace fairlane::model {

// A request to publish that a front end has checked. Its messages stay encoded, as the entries of a Batch.
struct PublishRequest {
  // Messages of one source that lie next to each other, and are few enough for one run.
  struct Batch {
    // Empty means the caller's default source.
    std::string_view source;
    // It begins with the first message, and may go on after the last.
    Rope bytes;
    std::uint32_t first_end = 0;
    std::uint32_t count = 0;
    Duration delay{};
  };

  std::span<const std::uint32_t> ends_of(const Batch& batch) const {
    return {ends.data() + batch.first_end, batch.count};
  }
  Rope messages_of(const Batch& batch) const { return batch.bytes.prefix(ends_of(batch).back()); }

  std::string_view queue;
  std::string_view producer_id;
  std::uint64_t sequence = 0;
  std::vector<Batch> batches;
  // For each message, where it ends in its batch.
  std::vector<std::uint32_t> ends;
  // The whole request, if it came as protobuf. It can then go to another broker as it is.
  Rope encoded;

  // These keep alive what the views above point to.
  Frame::Owner owner;
  std::vector<std::string_view> pieces;
  Joined joined;
};
using PublishRequestRef = std::shared_ptr<const PublishRequest>;

// What one call that publishes has stored so far.
struct PublishTotals {
  std::uint64_t requests = 0;
  std::uint64_t messages = 0;
  std::uint64_t duplicates = 0;
  // The stored messages of the first request that is not confirmed.
  std::uint64_t partly_stored = 0;
};

}  // namespace fairlane::model
