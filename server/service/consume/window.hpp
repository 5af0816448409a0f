#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "server/service/types.hpp"

namespace fairlane::service {

// One consumer's max_in_flight, lent to the partitions of its queue.
//
// A partition may issue tags up to its limit, so the consumer never gets more than it has asked for and
// nothing waits on the way. Credit goes to the partitions that are starved, in equal parts, and is taken back
// from those that have no use for it. While none is starved, an ack's credit returns to where it came from.
class Window {
 public:
  Window(std::uint32_t partitions, std::uint32_t size);

  std::uint32_t size() const { return size_; }
  void resize(std::uint32_t size) { size_ = size; }
  // What the partitions hold or may still send. After the window has shrunk, it is more than its size.
  std::uint64_t lent() const;

  // A partition is being subscribed to, or that has failed. Returns its first tag limit.
  std::uint64_t open(std::uint32_t partition);
  void close(std::uint32_t partition) { loans_[partition] = {}; }
  // It has answered, so it can be told of changes.
  void confirm(std::uint32_t partition) { loans_[partition].confirmed = true; }

  void delivered(std::uint32_t partition, std::uint64_t count);
  // Acked, nacked or revoked.
  void freed(std::uint32_t partition, std::uint64_t count);
  void set_starved(std::uint32_t partition, bool starved) { loans_[partition].starved = starved; }
  // The answer to a lower limit.
  void limited(std::uint32_t partition, std::uint64_t limit);

  // After any of those: the new limits to send, by partition.
  std::vector<std::optional<std::uint64_t>> settle();

 private:
  struct Loan {
    std::uint64_t next_tag = 1;
    std::uint64_t limit = 1;
    std::uint64_t held = 0;
    // Since it last had credit back.
    std::uint64_t freed = 0;
    std::uint64_t served_at = 0;
    bool confirmed = false;
    bool starved = false;
    bool recalling = false;

    std::uint64_t unused() const { return limit - next_tag; }
    std::uint64_t share() const { return held + unused(); }
  };

  void share_out(std::vector<Loan*> takers, std::uint64_t credit);

  std::uint32_t size_;
  std::vector<Loan> loans_;
  std::uint64_t clock_ = 0;
};

}  // namespace fairlane::service
