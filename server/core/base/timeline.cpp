#include "server/core/base/timeline.hpp"

#include <algorithm>

namespace fairlane::core {
namespace {

constexpr std::chrono::milliseconds resolution{10};
constexpr int parts_of_age = 64;

}  // namespace

void Timeline::add(MessageId end, Time published) {
  // Version 1 stored the wall clock's times, which may go back. Later messages must not expire first.
  if (!entries_.empty()) published = std::max(published, entries_.back().last);
  if (!entries_.empty() && published - entries_.back().first < resolution) {
    entries_.back().end = end;
    entries_.back().last = published;
    return;
  }
  entries_.push_back({end, published, published});
  if (entries_.size() >= thin_at_) thin();
}

void Timeline::thin() {
  const Time now = entries_.back().last;
  auto kept = entries_.begin();
  for (auto next = kept + 1; next != entries_.end(); ++next) {
    if (next->last - kept->first <= (now - next->last) / parts_of_age) {
      *kept = {next->end, kept->first, next->last};
    } else {
      *++kept = *next;
    }
  }
  entries_.erase(kept + 1, entries_.end());
  thin_at_ = std::max(thin_at_, entries_.size() * 3 / 2);
}

MessageId Timeline::published_by(Time time) const {
  const auto later = std::partition_point(entries_.begin(), entries_.end(),
                                          [&](const Entry& entry) { return entry.last <= time; });
  return later == entries_.begin() ? MessageId() : std::prev(later)->end;
}

Timeline::Entry Timeline::find(MessageId id) const {
  if (entries_.empty()) return {};
  return *std::partition_point(entries_.begin(), entries_.end() - 1,
                               [&](const Entry& entry) { return entry.end <= id; });
}

}  // namespace fairlane::core
