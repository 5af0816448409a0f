#include "server/core/dispatch/pending_dead_letters.hpp"

namespace fairlane::core {
namespace {

// An unanswered dead letter is a copy outside the memory budget, which a full dead-letter queue keeps
// waiting.
constexpr std::uint32_t max_unanswered = 64;

}  // namespace

void PendingDeadLetters::add(const Slice& slice) {
  const FailedSpan* failed = last_failures_.find(slice.first_id());
  by_ticket_[++last_ticket_] = {slice, failed != nullptr ? failed->reason : ""};
}

void PendingDeadLetters::send() {
  for (auto next = by_ticket_.upper_bound(last_sent_);
       next != by_ticket_.end() && unanswered_ < max_unanswered; ++next) {
    const auto& [slice, reason] = next->second;
    const Source& source = *slice.run->source;
    last_sent_ = next->first;
    ++unanswered_;
    target_->send({group_number_, last_sent_, group_, source.client->name, source.name, reason, slice});
  }
}

std::optional<Slice> PendingDeadLetters::take_answered(std::uint64_t ticket) {
  --unanswered_;
  const auto entry = by_ticket_.extract(ticket);
  return entry.empty() ? std::nullopt : std::optional(entry.mapped().slice);
}

void PendingDeadLetters::remove(const Selection& selection,
                                const std::function<void(const Slice&)>& removed) {
  for (auto next = by_ticket_.begin(); next != by_ticket_.end();) {
    Slice& slice = next->second.slice;
    const Slice selected = slice.take_front(selection.count_in(slice));
    next = slice.count() == 0 ? by_ticket_.erase(next) : std::next(next);
    if (selected.count() != 0) removed(selected);
  }
}

}  // namespace fairlane::core
