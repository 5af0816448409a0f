#include "client/src/consumer/lost_acks.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

namespace fairlane::detail {
namespace {

// A revocation is one round trip behind at most, and only unacked tags separate the ranges.
constexpr std::size_t kept_ack_ranges = 8192;
// Keepalive notices a dead connection sooner, so an older ack has arrived.
constexpr std::chrono::seconds ack_doubt_time{30};

}  // namespace

Status late_acks(std::uint64_t count, std::optional<std::uint64_t> id) {
  if (count == 0) return {};
  const std::string jobs = !id          ? fmt::format("{} finished job(s)", count)
                           : count == 1 ? fmt::format("message {}", *id)
                                        : fmt::format("message {} and {} more", *id, count - 1);
  return {Code::aborted, "the ack came too late for " + jobs +
                             ": after a timeout or a disconnect a job runs again, and after a purge or "
                             "expiry it does not"};
}

void LostAcks::acked(TagRange tags) {
  has_new_acks_ = true;
  auto before = acked_.extract(tags.first);
  const Tag first = before ? before.mapped() : tags.first;
  if (const auto next = acked_.upper_bound(tags.end()); next != acked_.end() && next->second == tags.end()) {
    next->second = first;
  } else if (before) {
    before.key() = tags.end();
    acked_.insert(next, std::move(before));
  } else {
    acked_.emplace_hint(next, tags.end(), first);
    if (acked_.size() > kept_ack_ranges) acked_.erase(acked_.begin());
  }
}

void LostAcks::revoked(std::span<const TagRange> ranges) {
  revoked_.insert(revoked_.end(), ranges.begin(), ranges.end());
}

Status LostAcks::take_revoked(Time now) {
  if (std::exchange(has_new_acks_, false)) acked_at_ = now;
  std::uint64_t count = 0;
  std::optional<std::uint64_t> id;
  for (const TagRange tags : revoked_) {
    for (auto next = acked_.upper_bound(tags.first); next != acked_.end() && next->second < tags.end();
         ++next)
      count += std::min(next->first, tags.end()) - std::max(next->second, tags.first);
    if (last_ && last_->tag >= tags.first && last_->tag < tags.end()) id = last_->id;
  }
  revoked_.clear();
  return late_acks(count, id);
}

Status LostAcks::unconfirmed(const CallResult& ended, bool all_sent, Time now) const {
  if (!acked_at_ || now - *acked_at_ > ack_doubt_time || (all_sent && ended.is_graceful())) return {};
  const bool names_last = last_ && last_->tag + 1 == acked_.rbegin()->first;
  return {
      Code::unavailable,
      fmt::format("the broker did not confirm the last acks{} ({}), so those jobs may run again",
                  names_last ? fmt::format(", up to message {}", last_->id) : "", ended.status.message())};
}

}  // namespace fairlane::detail
