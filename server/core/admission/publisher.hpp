#pragma once

#include <cstdint>
#include <list>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "server/core/admission/producers.hpp"
#include "server/core/base/intrusive.hpp"
#include "server/core/base/types.hpp"
#include "server/model/refusal.hpp"
#include "server/model/run.hpp"

namespace fairlane::core {

struct Client;

// One publish request, checked and ready to store whole or not at all. A quota may cut one into parts.
class Publication {
 public:
  struct Batch {
    RunRef run;
    std::uint32_t name_offset = 0;
    std::uint32_t name_length = 0;
    // The sum of its messages' sizes.
    std::uint64_t bytes = 0;
    Duration delay{};
  };

  struct Part {
    // The messages of its request that come before it.
    std::uint64_t offset = 0;
    bool last = true;
    std::uint64_t request_footprint = 0;
  };

  void add(std::string_view source, RunRef run, Duration delay = {});
  // Cuts off the first messages as a part. The remainder cannot be stored itself, only cut in the same way.
  Publication take_front(std::uint64_t count);
  bool is_remainder() const { return next_batch_ != 0 || next_message_ != 0; }
  // The largest message as a publication of its own: the part that would be hardest to find room for.
  Publication largest_message() const;

  std::vector<Batch>& batches() { return batches_; }
  const std::vector<Batch>& batches() const { return batches_; }
  std::string_view source(const Batch& batch) const {
    return std::string_view(names_).substr(batch.name_offset, batch.name_length);
  }
  std::uint64_t messages() const { return messages_; }
  std::uint64_t bytes() const { return bytes_; }
  std::uint64_t stored_bytes() const { return core::stored_bytes(messages_, bytes_); }
  // The most memory that storing it can take: as if each batch began a new source.
  std::uint64_t footprint() const { return footprint_; }

  std::uint64_t offset() const { return part ? part->offset : 0; }
  bool ends_request() const { return !part || part->last; }
  // Where its producer stands once it is stored.
  Producers::Position position() const {
    if (ends_request()) return {sequence};
    return {sequence - 1, offset() + messages_};
  }

  // Empty for a whole request.
  std::optional<Part> part;
  // Empty if the request is not to be deduplicated.
  std::string producer_id;
  std::uint64_t sequence = 0;
  // The sequences that the request skips went to other partitions.
  bool sparse = false;
  // The request was stored before, so its batches have been dropped.
  bool duplicate = false;
  // This many of its first messages were stored before its stream broke.
  std::uint64_t repeated = 0;
  // A dead letter goes back to the one group that it failed in.
  std::optional<GroupNumber> only_group;

 private:
  std::vector<Batch> batches_;
  std::string names_;
  std::uint64_t messages_ = 0;
  std::uint64_t bytes_ = 0;
  std::uint64_t footprint_ = 0;
  // Where a remainder begins.
  std::uint32_t next_batch_ = 0;
  std::uint32_t next_message_ = 0;
};

// One call that publishes. Its requests are answered in order, and nothing is stored after a refusal.
// While it has unanswered requests it stays with one queue, and must be withdrawn before it is destroyed.
// No method may call back into the queue.
class Publisher : public ListBaseHook {
 public:
  enum class WhenFull : std::uint8_t { pause, refuse };

  Publisher(std::string client, WhenFull when_full)
      : client_name_(std::move(client)), when_full_(when_full) {}
  virtual ~Publisher() = default;

  // A request waits for nothing but the disk now.
  virtual void admit(const Publication& /*publication*/) {}
  // The oldest unanswered request is stored: this is all of it, or its last part. Its runs have been taken.
  virtual void confirm(const Publication& publication) = 0;
  // Any other part of that request is stored.
  virtual void confirm_part(const Publication& /*part*/) {}
  virtual void refuse(const Refusal& why) = 0;

  const std::string& client_name() const { return client_name_; }
  bool paused() const { return !requests_.empty(); }

 private:
  friend class Admission;
  friend class Queue;

  std::string client_name_;
  WhenFull when_full_;
  bool closed_ = false;
  // Set while it is paused.
  Client* client_ = nullptr;
  std::list<Publication> requests_;
  // How many of the publisher's requests wait for the disk, and the refusal to send after their answers.
  std::uint32_t unconfirmed_ = 0;
  Outcome refusal_;
};

}  // namespace fairlane::core
