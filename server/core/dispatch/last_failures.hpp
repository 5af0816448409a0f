#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include <absl/container/btree_map.h>

#include "server/core/base/failed_span.hpp"
#include "server/core/state/clients.hpp"

namespace fairlane::core {

// The retry time and the reason of each unacked message of one group that has failed, wherever that message
// is. Its memory counts against the client whose messages they are.
class LastFailures {
 public:
  explicit LastFailures(Clients& clients) : clients_(clients) {}

  // Replaces whatever was recorded for these messages.
  void set(const Source& source, FailedSpan failed);
  void erase(const Span& span) {
    if (!by_end_.empty()) erase_overlaps(span);
  }

  // False once many failures have used up the memory that reasons may take.
  bool has_room_for_reason(const Client& client) const;

  // Null if that message has not failed. Valid until the next change.
  const FailedSpan* find(MessageId id) const;
  // When the message is to be retried, if that is later than `now`.
  std::optional<Time> pending_retry(MessageId id, Time now) const;
  // How many of the span's first messages have the same answer from find().
  std::uint64_t alike(const Span& span) const;
  // The failures of the span's messages, each cut to lie within the span.
  std::vector<FailedSpan> within(Span span) const;

  // Calls visit(source, FailedSpan) in the order of the ids.
  template <class Visit>
  void for_each(Visit visit) const {
    for (const auto& [end, entry] : by_end_) visit(*entry.source, entry.failed);
  }

 private:
  struct Entry {
    const Source* source;
    FailedSpan failed;
  };

  void insert(Entry entry);
  void erase_overlaps(const Span& span);
  void count(const Entry& entry, int sign);

  Clients& clients_;
  absl::btree_map<MessageId, Entry> by_end_;
  std::uint64_t reason_bytes_ = 0;
};

}  // namespace fairlane::core
