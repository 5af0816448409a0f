// Where a stored message can be: waiting in a lane, in memory or on disk, or in flight to a consumer.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

#include "server/core/base/intrusive.hpp"
#include "server/core/base/span_list.hpp"
#include "server/core/base/types.hpp"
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
  void push_front(const Slice& slice) { nodes_.push_front(*new Node{{}, slice}); }
  void pop_front() { nodes_.pop_front_and_dispose(std::default_delete<Node>()); }
  // These two move all the slices of `other` into this list.
  void prepend(SliceList& other) { nodes_.splice_after(nodes_.before_begin(), other.nodes_); }
  void merge(SliceList& other) {
    nodes_.merge(other.nodes_, [](const Node& one, const Node& next) {
      return one.slice.first_id() < next.slice.first_id();
    });
  }

  // Removes the first messages, which must all be in the first slice.
  Slice take_front(std::uint32_t messages) {
    const Slice taken = front().take_front(messages);
    if (front().count() == 0) pop_front();
    return taken;
  }

  // Hints for the CPU's cache. prefetch_run() reads the first node, so call it a while after prefetch_node().
  [[gnu::always_inline]] void prefetch_node() const {
    if (!empty()) __builtin_prefetch(&nodes_.front());
  }
  [[gnu::always_inline]] void prefetch_run() const {
    if (empty()) return;
    __builtin_prefetch(front().run);
    __builtin_prefetch(reinterpret_cast<const char*>(front().run) + 64);
    __builtin_prefetch(std::next(nodes_.begin()).pointed_node());
  }

  // Stops and returns false as soon as `visit` returns false.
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
  return {slice.first_id(), slice.count(), slice.failures, slice.delivered_before, slice.suspicion};
}

// The messages of a lane that are on disk only, and what the Pager knows of the lane.
struct PagedOutMessages {
  PagedOutMessages(Source& of, Lane& in) : source(&of), lane(&in) {}

  Source* source;
  Lane* lane;
  SpanList spans;
  // The first message of the latest load. Delivering it starts the next load.
  MessageId read_ahead_at;
  // Messages before this one stay in memory.
  MessageId evictable_from;
  Time used_at;
  ListHook by_use;
  // The memory that the client has been charged for `spans`.
  std::uint32_t span_bytes = 0;
  // Each step makes the next load four times as large.
  std::uint8_t growth = 0;
  bool loading = false;
  // The lane was due while it had nothing in memory, and has not been served since.
  bool awaited = false;
  // Whether the Pager has counted it among the lanes with messages on disk.
  bool has_spans = false;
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
  // The key is the end of the tags, so that taking messages off the front does not change it.
  Tag key() const { return tags().end(); }
};

// The messages of one source that one group has yet to ack: first those in flight, then those waiting in
// memory, then those that are paged out.
struct Lane {
  enum class Place : std::uint8_t {
    // The lane has nothing that may be delivered now.
    none,
    // The lane is in its client's ring of ready lanes.
    ready,
    // The lane was due while no consumer that may serve it had credit, or while its messages were on disk.
    parked,
  };
  // Why the lane's first waiting message may not be delivered.
  enum class Hold : std::uint8_t { none, backoff, delay, halt, dead_letter };
  // After a failure the first message goes out alone, and the rest wait for its ack.
  enum class Probe : std::uint8_t { none, due, out };

  // The steps by which a lease moves to another consumer although its source never pauses.
  enum class Move : std::uint8_t {
    none,
    // The lane starts to drain at its next ack. Draining a lane that is not being acked would only delay it.
    wanted,
    // Nothing more is delivered from the lane until its lease has ended.
    draining,
    // The lease has ended. The last holder takes the lane back only if it has nothing else to do.
    seeking,
  };

  // These three look at the waiting messages only.
  bool empty() const { return waiting.empty() && (!paged_out || paged_out->spans.empty()); }
  Span front() const { return waiting.empty() ? paged_out->spans.front() : span_of(waiting.front()); }

  std::uint32_t front_failures() const {
    return waiting.empty() ? paged_out->spans.front().failures : waiting.front().failures;
  }

  // Without leases, single messages can return to the lane, and have to find the earlier ones in memory.
  void keep_in_memory_before(MessageId id) {
    if (paged_out) paged_out->evictable_from = std::max(paged_out->evictable_from, id);
  }
  // The message that failed has left the lane for good, and the next one starts afresh.
  void forget_failure() {
    probe = Probe::none;
    until = {};
    skips = false;
  }

  // Null while no group uses the lane.
  Share* share = nullptr;
  SliceList waiting;
  // Null in a memory queue.
  std::unique_ptr<PagedOutMessages> paged_out;
  List<InFlightRange, &InFlightRange::in_lane> in_flight_ranges;
  ListHook hook;
  // The consumer that has the lease. It is set exactly while messages are in flight, and only in a per_source
  // queue.
  Consumer* holder = nullptr;
  std::uint32_t in_flight = 0;
  // The units that the lane may still use before its client's next lane is served. It is negative after a
  // message that cost more.
  std::int32_t deficit = 0;
  // During a backoff or a delay, these are its end and the serial number of its timer. Otherwise they say
  // until when to avoid the consumer that the lane timed out on or is moving from, and that consumer's id.
  // The fields are shared to keep a Source small.
  Time until;
  std::uint32_t until_id = 0;
  Place place = Place::none;
  Probe probe = Probe::none;
  Move move = Move::none;
  Hold hold : 3 = Hold::none;
  // Whether the lane counts in its client's demand; see FairnessMeter.
  bool demands : 1 = false;
  // An operator has asked to skip the message at which the lane halted.
  bool skips : 1 = false;
};

using LaneList = List<Lane, &Lane::hook>;

}  // namespace fairlane::core
