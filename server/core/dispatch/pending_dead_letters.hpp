#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "server/core/base/types.hpp"
#include "server/core/dispatch/last_failures.hpp"
#include "server/core/state/selection.hpp"
#include "server/model/run.hpp"

namespace fairlane::core {

// Messages that have used all their attempts. The fields are valid only during the call that passes them.
struct DeadLetter {
  GroupNumber group_number;
  std::uint64_t ticket;
  std::string_view group;
  std::string_view client;
  std::string_view source;
  std::string_view reason;
  Slice slice;
};

// Publishes to a queue's dead-letter queue. It may not call back into the queue.
class DeadLetters {
 public:
  virtual ~DeadLetters() = default;
  // Answered through Queue::dead_letter_answered, once the messages are stored or refused.
  virtual void send(const DeadLetter& letter) = 0;
};

// The slices of one group that are on their way to the dead-letter queue. They stay unacked until that queue
// has stored them.
class PendingDeadLetters {
 public:
  PendingDeadLetters(DeadLetters* target, GroupNumber group_number, std::string_view group,
                     const LastFailures& last_failures)
      : target_(target), group_number_(group_number), group_(group), last_failures_(last_failures) {}

  void add(const Slice& slice);
  // Sends the slices that have been added, up to a limit on unanswered ones.
  void send();
  // Takes out the slice that an answer is about. Returns nothing if the slice was removed meanwhile.
  std::optional<Slice> take_answered(std::uint64_t ticket);
  // Passes the selected messages to `removed`, which may add others.
  void remove(const Selection& selection, const std::function<void(const Slice&)>& removed);

  bool empty() const { return by_ticket_.empty(); }
  template <class Visit>
  void for_each(Visit visit) const {
    for (const auto& [ticket, entry] : by_ticket_) visit(entry.slice);
  }

 private:
  struct Entry {
    Slice slice;
    std::string reason;
  };

  DeadLetters* target_;
  GroupNumber group_number_;
  std::string_view group_;
  const LastFailures& last_failures_;
  std::map<std::uint64_t, Entry> by_ticket_;
  std::uint64_t last_ticket_ = 0;
  std::uint64_t last_sent_ = 0;
  std::uint32_t unanswered_ = 0;
};

}  // namespace fairlane::core
