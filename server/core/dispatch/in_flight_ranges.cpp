#include "server/core/dispatch/in_flight_ranges.hpp"

#include <utility>

namespace fairlane::core {

InFlightRange& InFlightRanges::add(Consumer& consumer, Share& share, const Slice& slice, Time now) {
  auto* range = new InFlightRange{slice, &consumer, consumer.next_tag, now, now + ack_timeout_};
  consumer.in_flight_ranges.push_back(*range);
  ++consumer.range_count;
  by_deadline_.push_back(*range);
  consumer.next_tag = consumer.next_tag + slice.count();
  for (std::uint64_t* total : {&consumer.in_flight, &share.in_flight, &messages_}) *total += slice.count();
  return *range;
}

void InFlightRanges::remove(InFlightRange& range, Share& share, Time now) {
  const std::uint32_t count = range.slice.count();
  for (std::uint64_t* total : {&range.consumer->in_flight, &share.in_flight, &messages_}) *total -= count;
  share.counters->worker_seconds += std::chrono::duration<double>(now - range.since).count() * count;
  --range.consumer->range_count;
  delete &range;
}

InFlightRange& InFlightRanges::split_out(InFlightRange& range, TagRange tags) {
  if (range.first_tag < tags.first) split_front(range, tags.first - range.first_tag);
  return tags.end() < range.key() ? split_front(range, tags.count) : range;
}

InFlightRange& InFlightRanges::split_front(InFlightRange& range, std::uint64_t messages) {
  auto* front = new InFlightRange{range.slice.take_front(static_cast<std::uint32_t>(messages)),
                                  range.consumer, range.first_tag, range.since, range.deadline};
  range.first_tag = range.first_tag + messages;
  ++range.consumer->range_count;
  auto& by_tag = range.consumer->in_flight_ranges;
  by_tag.insert_before(by_tag.iterator_to(range), *front);
  by_deadline_.insert(by_deadline_.iterator_to(range), *front);
  if (range.in_lane.is_linked()) {
    auto& in_lane = group_.lane_of(range.slice).in_flight_ranges;
    in_lane.insert(in_lane.iterator_to(range), *front);
  }
  return *front;
}

void InFlightRanges::extend(InFlightRange& range, Time now) {
  range.deadline = now + ack_timeout_;
  range.by_deadline.unlink();
  by_deadline_.push_back(range);
}

bool InFlightRanges::set_ack_timeout(Duration timeout, Time now) {
  if (std::exchange(ack_timeout_, timeout) == timeout) return false;
  for (InFlightRange& range : by_deadline_) range.deadline = std::min(range.deadline, now + timeout);
  return true;
}

}  // namespace fairlane::core
