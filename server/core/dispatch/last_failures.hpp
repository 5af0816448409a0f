#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include <absl/container/btree_map.h>

#include "server/core/clients.hpp"
#include "server/core/failed_span.hpp"

namespace fairlane::core {

// The retry time and the reason of each unacked message of one group that has failed, wherever that message
// is. Its memory counts against the client whose messages they are.
class LastFailures {
 public:
  explicit LastFailures(Clients& clients) : clients_(clients) {}

  // Replaces what it had of these messages.
  void set(const Source& source, FailedSpan failed);
  void erase(const Span& span) {
    if (!by_end_.empty()) erase_overlaps(span);
  }

  // False once a storm of failures has taken the memory that reasons may have.
  bool has_room_for_reason(const Client& client) const;

  // Null if that message has not failed. Valid until the next change.
  const FailedSpan* find(MessageId id) const;
  // How many of the span's first messages have the same answer from find().
  std::uint64_t alike(const Span& span) const;
  // Cut to fit.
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
