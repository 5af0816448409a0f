#pragma once

#include <cstdint>
#include <list>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "server/core/intrusive.hpp"
#include "server/core/refusal.hpp"
#include "server/core/run.hpp"

namespace fairlane::core {

struct Client;

// One publish request, checked and ready to store whole or not at all.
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

  void add(std::string_view source, RunRef run, Duration delay = {});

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

  // Empty if it is not to be deduplicated.
  std::string producer_id;
  std::uint64_t sequence = 0;
  // The sequences that it skips went to other partitions.
  bool sparse = false;
  // It was stored before, so it has no batches any more.
  bool duplicate = false;
  // A dead letter goes back to the one group that it failed in.
  std::optional<GroupNumber> only_group;

 private:
  std::vector<Batch> batches_;
  std::string names_;
  std::uint64_t messages_ = 0;
  std::uint64_t bytes_ = 0;
  std::uint64_t footprint_ = 0;
};

// One call that publishes. Its requests are answered in order, and nothing is stored after a refusal.
// While it has unanswered requests it stays with one queue, and must be withdrawn before it is destroyed.
// No method may call back into the queue.
class Publisher {
 public:
  enum class WhenFull : std::uint8_t { pause, refuse };

  Publisher(std::string client, WhenFull when_full)
      : client_name_(std::move(client)), when_full_(when_full) {}
  virtual ~Publisher() = default;

  // A request waits for nothing but the disk now.
  virtual void admit(const Publication& /*publication*/) {}
  // The oldest unanswered request is stored. Its runs have been taken.
  virtual void confirm(const Publication& publication) = 0;
  virtual void refuse(const Refusal& why) = 0;

  const std::string& client_name() const { return client_name_; }
  bool paused() const { return !requests_.empty(); }

  ListHook hook;

 private:
  friend class Admission;
  friend class Queue;

  std::string client_name_;
  WhenFull when_full_;
  bool closed_ = false;
  // Set while it is paused.
  Client* client_ = nullptr;
  std::list<Publication> requests_;
  // Its requests that wait for the disk, and the refusal that comes after them.
  std::uint32_t unconfirmed_ = 0;
  std::optional<Refusal> refusal_;
};

}  // namespace fairlane::core
