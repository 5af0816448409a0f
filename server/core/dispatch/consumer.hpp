#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>

#include "server/core/base/types.hpp"
#include "server/core/state/lane.hpp"
#include "server/model/refusal.hpp"

namespace fairlane::core {

struct Client;
class Group;

// The names are valid only during the call that passes them. The run is valid for as long as someone holds a
// reference to it.
struct Delivery {
  std::string_view client;
  std::string_view source;
  Tag first_tag;
  Slice slice;
};

// Receives what the queue has to tell one consumer. No method may call back into the queue.
class DeliverySink {
 public:
  enum class Flow : std::uint8_t {
    open,
    // Nothing more is delivered until Queue::resume.
    full,
  };

  virtual ~DeliverySink() = default;
  virtual Flow deliver(const Delivery& delivery) = 0;
  virtual void revoke(TagRange tags) = 0;
  // Answers a release, which has taken back the tags before `end`.
  virtual void released(Tag /*end*/) {}
  // The queue's ack timeout has changed.
  virtual void retime(Duration /*ack_timeout*/) {}
  // Whether messages are waiting that the consumer would get if its tag limit were higher. Initially false.
  virtual void starved(bool /*is*/) {}
  // Answers a request to lower the tag limit. The new limit is never below the tags already issued.
  virtual void limited(Tag /*limit*/) {}
  // Whether the consumer, which spans partitions, should hold one message at a time. Initially false.
  virtual void isolating(bool /*is*/) {}
  // The queue is closed or the group removed, and the consumer is gone with it.
  virtual void end(const Refusal& why) = 0;
};

// One subscription. The ConsumerPool of its group owns it.
struct Consumer {
  // Begins when a message times out on the consumer, and ends when the consumer next sends anything.
  struct Silence {
    MessageId timed_out;
    // The first tag that was issued after the timeout.
    Tag first_tag;
  };

  // Among the consumers with credit, the lowest rank is served first: not silent, then the fewest leases,
  // then the fewest messages in flight. Among equals, the one that has waited longest is first.
  using Rank = std::tuple<bool, std::uint32_t, std::uint64_t>;

  Group* group = nullptr;
  DeliverySink* sink = nullptr;
  Client* client = nullptr;
  std::string name;
  std::string address;
  std::uint32_t id = 0;
  std::uint32_t max_in_flight = 0;
  std::uint32_t max_in_flight_per_source = 0;
  bool revoke_nacked = false;
  bool drop_when_silent = false;

  Tag tag_limit;
  Tag next_tag{1};
  std::uint64_t in_flight = 0;
  std::uint64_t acked = 0;
  // The start of the highest range that it has acked or nacked.
  Tag last_settled;
  Tree<InFlightRange, &InFlightRange::by_tag> in_flight_ranges;
  std::uint32_t range_count = 0;
  // The memory that its client is charged for this record and the ranges.
  std::int64_t charged_bytes = 0;

  std::uint32_t leases = 0;
  std::uint32_t draining_leases = 0;
  // The lanes that are leased to it and wait for it to have credit.
  LaneList parked;

  DeliverySink::Flow flow = DeliverySink::Flow::open;
  std::optional<Silence> silence;
  // It has half-closed, or is a pull that has been answered. This is final.
  bool stopped = false;
  // It has released its messages, and has not set its window since.
  bool paused = false;
  // It holds very many ranges, and memory was short when it was last ranked.
  bool fragmented = false;
  bool holds_suspect = false;
  // What DeliverySink::starved and DeliverySink::isolating were last told.
  bool reported_starved = false;
  bool reported_isolating = false;

  ListHook by_limit;
  ListHook in_group;
  TreeHook with_credit;
  Rank rank;

  Rank key() const { return rank; }
  bool spans_partitions() const { return tag_limit != no_tag_limit; }
  // Whether it wants messages and its sink has room for them.
  bool receiving() const { return !stopped && !paused && flow == DeliverySink::Flow::open; }
};

}  // namespace fairlane::core
