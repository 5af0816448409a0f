#include "server/core/dispatch/tag_limits.hpp"

#include <algorithm>
#include <utility>

namespace fairlane::core {

void TagLimits::set(Consumer& consumer, Tag limit) {
  const bool lower = limit < consumer.tag_limit;
  consumer.tag_limit = std::max(limit, consumer.next_tag);
  if (lower) consumer.sink->limited(consumer.tag_limit);
  consumer.by_limit.unlink();
  changed_.push_back(consumer);
}

void TagLimits::report_starved(Consumer& consumer) {
  if (consumer.next_tag < consumer.tag_limit) return;
  consumer.by_limit.unlink();
  if (!std::exchange(consumer.reported_starved, true)) consumer.sink->starved(true);
}

void TagLimits::review_changed() {
  while (!changed_.empty()) {
    Consumer& consumer = changed_.front();
    changed_.pop_front();
    if (consumer.next_tag == consumer.tag_limit) {
      note_if_reached(consumer);
    } else if (std::exchange(consumer.reported_starved, false)) {
      consumer.sink->starved(false);
    }
  }
}

}  // namespace fairlane::core
