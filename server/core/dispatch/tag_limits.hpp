#pragma once

#include "server/core/dispatch/consumer.hpp"

namespace fairlane::core {

// Tracks the consumers that span partitions. Such a consumer's window is divided among the partitions as a
// limit on the tags that each may issue. A consumer is starved while only that limit keeps messages from it,
// and its sink is told so that the limit can be raised.
class TagLimits {
 public:
  void set(Consumer& consumer, Tag limit);
  // Call it whenever the consumer may have reached its limit.
  void note_if_reached(Consumer& consumer) {
    if (consumer.next_tag == consumer.tag_limit && !consumer.reported_starved &&
        !consumer.by_limit.is_linked())
      reached_.push_back(consumer);
  }
  // Messages are waiting for the consumer. Does nothing unless it has reached its limit.
  static void report_starved(Consumer& consumer);
  // Ends the starvation of the consumers whose new limit has sufficed. Call it after dispatching, so that a
  // limit which is used up at once causes no report.
  void review_changed();

  // These cover the consumers that are at their limit and not reported as starved. `visit` may report them.
  bool any_reached() const { return !reached_.empty(); }
  template <class Visit>
  void for_each_reached(Visit visit) {
    for (auto next = reached_.begin(); next != reached_.end();) visit(*next++);
  }

 private:
  // A consumer is in at most one of these.
  List<Consumer, &Consumer::by_limit> changed_;
  List<Consumer, &Consumer::by_limit> reached_;
};

}  // namespace fairlane::core
