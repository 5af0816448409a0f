#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <tuple>

#include "server/core/dispatch/lane.hpp"
#include "server/core/types.hpp"
#include "server/model/refusal.hpp"

namespace fairlane::core {

struct Client;
class Group;

// The names are valid during the call that passes them; the run for as long as someone holds a reference.
struct Delivery {
  std::string_view client;
  std::string_view source;
  Tag first_tag;
  Slice slice;
};

// Where a consumer's effects go. No method may call back into the queue.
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
  // Whether messages wait that only its tag limit keeps from it. At first none does.
  virtual void starved(bool /*is*/) {}
  // Its tag limit was to be lowered, and is now this: tags that are issued stay so.
  virtual void limited(Tag /*limit*/) {}
  // Whether the consumer, which spans partitions, should hold one message at a time. At first it need not.
  virtual void isolating(bool /*is*/) {}
  // The queue is closed or the group removed, and the consumer is gone with it.
  virtual void end(const Refusal& why) = 0;
};

// One subscription. Its group owns it.
struct Consumer {
  // Among consumers with credit the lowest is served first: one that answers, with the fewest leases and
  // the fewest messages. Of equals, the one that has waited longest.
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
  // While it is silent: the first message that timed out, and the first tag that it has got since.
  MessageId hung_on;
  Tag silent_from;
  Tree<InFlightRange, &InFlightRange::by_tag> in_flight_ranges;
  // How many there are, and what is booked for it and them.
  std::uint32_t ranges = 0;
  std::int64_t booked_bytes = 0;

  std::uint32_t leases = 0;
  std::uint32_t draining_leases = 0;
  LaneList parked;

  bool sink_full = false;
  // It holds very many ranges, and memory was short when it last changed.
  bool crowded = false;
  // It has half-closed, or is a pull that has been answered.
  bool stopped = false;
  // A message timed out on it, and it has sent nothing since.
  bool silent = false;
  // It has released its messages, and not set its window since.
  bool paused = false;
  bool holds_suspect = false;
  // As its sink was last told.
  bool starved = false;
  bool isolating = false;

  ListHook by_limit;
  ListHook in_group;
  TreeHook with_credit;
  Rank rank;

  Rank key() const { return rank; }
  bool spans_partitions() const { return tag_limit != no_tag_limit; }
};

}  // namespace fairlane::core
