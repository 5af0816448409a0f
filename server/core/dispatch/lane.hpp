// Where a stored message can be: waiting in a lane, in memory or on disk, or handed out to a consumer.
#pragma once

#include <cstdint>
#include <memory>

#include "server/core/intrusive.hpp"
#include "server/core/span_list.hpp"
#include "server/core/types.hpp"
#include "server/model/run.hpp"

namespace fairlane::core {

struct Consumer;
struct Lane;
struct Share;

// Slices in the order of their ids. It owns its nodes, which are small because a backlog may have one for
// each message.
class SliceList {
 public:
  SliceList() = default;
  SliceList(const SliceList&) = delete;
  SliceList& operator=(const SliceList&) = delete;
  ~SliceList() { nodes_.clear_and_dispose(std::default_delete<Node>()); }

  static constexpr std::size_t node_size() { return sizeof(Node); }

  bool empty() const { return nodes_.empty(); }
  Slice& front() { return nodes_.front().slice; }
  const Slice& front() const { return nodes_.front().slice; }
  Slice& push_back(const Slice& slice) {
    nodes_.push_back(*new Node{{}, slice});
    return nodes_.back().slice;
  }
  void pop_front() { nodes_.pop_front_and_dispose(std::default_delete<Node>()); }
  // These take all of `other`.
  void prepend(SliceList& other) { nodes_.splice_after(nodes_.before_begin(), other.nodes_); }
  void merge(SliceList& other) {
    nodes_.merge(other.nodes_, [](const Node& one, const Node& next) {
      return one.slice.first_id() < next.slice.first_id();
    });
  }

  // Removes the first messages, which are of one slice.
  Slice take_front(std::uint32_t messages) {
    const Slice taken = front().take_front(messages);
    if (front().count() == 0) pop_front();
    return taken;
  }

  // Hints for the cache. The second reads the first node, so it is best given a while after the first.
  [[gnu::always_inline]] void prefetch_node() const {
    if (!empty()) __builtin_prefetch(&nodes_.front());
  }
  [[gnu::always_inline]] void prefetch_run() const {
    if (empty()) return;
    __builtin_prefetch(front().run);
    __builtin_prefetch(reinterpret_cast<const char*>(front().run) + 64);
    __builtin_prefetch(std::next(nodes_.begin()).pointed_node());
  }

  // Returns false if `visit` did, which stops it.
  template <class Visit>
  bool for_each(Visit visit) const {
    for (const Node& node : nodes_) {
      if (!visit(node.slice)) return false;
    }
    return true;
  }

 private:
  struct Node
      : boost::intrusive::slist_base_hook<boost::intrusive::link_mode<boost::intrusive::normal_link>> {
    Slice slice;
  };
  boost::intrusive::slist<Node, boost::intrusive::cache_last<true>,
                          boost::intrusive::constant_time_size<false>>
      nodes_;
};

inline Span span_of(const Slice& slice) {
  return {slice.first_id(), slice.count(), slice.failures, slice.handed_out_before, slice.suspicion};
}

// The messages of a lane that are on disk only, and what the Pager knows of the lane.
struct PagedOutMessages {
  PagedOutMessages(Source& of, Lane& in) : source(&of), lane(&in) {}

  Source* source;
  Lane* lane;
  SpanList spans;
  // Handing out this message, the first of the latest load, starts the next load.
  MessageId read_ahead_at;
  // Messages before this one stay in memory.
  MessageId evictable_from;
  Time used_at;
  ListHook by_use;
  // The memory that its spans have been charged for.
  std::uint32_t span_bytes = 0;
  std::uint8_t growth = 0;
  bool loading = false;
  // Its turn came while it had nothing in memory, and it has not been served since.
  bool awaited = false;
  // It counts among the shelves that have messages.
  bool stocked = false;
};

static_assert(sizeof(PagedOutMessages) <= 112,
              "each source of a durable queue has one, and the allocator's next size is 128");

// A slice that a consumer holds, under consecutive tags.
struct InFlightRange {
  Slice slice;
  Consumer* consumer = nullptr;
  Tag first_tag;
  Time since;
  Time deadline;
  TreeHook by_tag;
  ListHook by_deadline;
  ListHook in_lane;

  TagRange tags() const { return {first_tag, slice.count()}; }
  // Taking messages off the front leaves it as it is.
  Tag key() const { return tags().end(); }
};

// The messages of one source that one group has yet to ack: first those in flight, then those waiting in
// memory, then those on the shelf.
struct Lane {
  enum class Place : std::uint8_t {
    // It has nothing that may go out now.
    none,
    // In its client's ring.
    ready,
    // Its turn came while no consumer that may serve it had credit, or while its messages were on disk.
    parked,
  };
  // Why its first waiting message may not go out.
  enum class Hold : std::uint8_t { none, backoff, delay, halt, burial };
  // After a failure the first message goes out alone, and the rest wait for its ack.
  enum class Probe : std::uint8_t { none, due, out };

  // How a lease goes to another consumer although its source never pauses.
  enum class Move : std::uint8_t {
    none,
    // It drains from its next ack on. A lane that is not being acked would only wait longer.
    wanted,
    // It gets nothing more until its lease has ended.
    draining,
    // Its lease has ended, and the last holder takes it back only if that has nothing else to do.
    seeking,
  };

  // Of waiting messages.
  bool empty() const { return waiting.empty() && (!shelf || shelf->spans.empty()); }
  Span front() const { return waiting.empty() ? shelf->spans.front() : span_of(waiting.front()); }

  std::uint32_t front_failures() const {
    return waiting.empty() ? shelf->spans.front().failures : waiting.front().failures;
  }

  // Null while no group uses the lane.
  Share* share = nullptr;
  SliceList waiting;
  // In a durable queue.
  std::unique_ptr<PagedOutMessages> shelf;
  List<InFlightRange, &InFlightRange::in_lane> in_flight_ranges;
  ListHook hook;
  // Who has the lease: set exactly while messages are in flight, and only in a per_source queue.
  Consumer* holder = nullptr;
  std::uint32_t in_flight = 0;
  // What is left of its turn among the client's sources; negative after a message that cost more.
  std::int32_t deficit = 0;
  // The end of a backoff or a delay. Otherwise it is until when to avoid the consumer that the lane timed out
  // on or is moving from.
  Time until;
  // During a backoff or a delay, it is the lane's number among those that sleep.
  std::uint32_t avoided_consumer = 0;
  Place place = Place::none;
  Probe probe = Probe::none;
  Move move = Move::none;
  Hold hold : 3 = Hold::none;
  // Whether it counts in its client's demand.
  bool demands : 1 = false;
  // An operator has given up on the message that it halted at.
  bool skips : 1 = false;
};

using LaneList = List<Lane, &Lane::hook>;

}  // namespace fairlane::core
