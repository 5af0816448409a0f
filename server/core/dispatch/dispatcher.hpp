#pragma once

#include <cstdint>

#include "server/core/dispatch/consumer_pool.hpp"
#include "server/core/dispatch/fair_schedule.hpp"
#include "server/core/dispatch/in_flight_ranges.hpp"
#include "server/core/dispatch/isolation.hpp"
#include "server/core/dispatch/lane_holds.hpp"
#include "server/core/dispatch/retries.hpp"
#include "server/core/dispatch/suspect_lanes.hpp"
#include "server/core/dispatch/unacked_messages.hpp"

namespace fairlane::core {

// Moves a group's messages from their lanes to consumers, and back when they fail. There is a subclass for
// each ordering, which decides which lane is served next, by which consumer, and what a failure takes back.
class Dispatcher : private ConsumerPool::Listener, private SuspectLanes::Scheduler {
 public:
  // The other parts of the group, which outlive the dispatcher.
  struct Parts {
    const GroupContext& group;
    const UnackedMessages& unacked;
    TagLimits& tag_limits;
    ConsumerPool& consumers;
    InFlightRanges& in_flight;
    Retries& retries;
    PendingDeadLetters& dead_letters;
    LaneHolds& holds;
    Isolation& isolation;
    FairnessMeter& meter;
  };

  explicit Dispatcher(const Parts& parts);

  // Ends the backoffs and delays that are due, then delivers all that can be delivered.
  void advance(Time now);
  virtual Time next_deadline() const { return never; }

  // Call schedule() after any change to a lane. If the change affects the lane's first waiting message or its
  // hold, call unschedule() before it and check_and_schedule() after it instead.
  virtual void schedule(Lane& lane) = 0;
  virtual void unschedule(Lane& /*lane*/) {}
  void check_and_schedule(Lane& lane, Time now);
  // Replaces check_and_schedule() when the lane's first waiting messages have been purged or have expired.
  void first_removed(Lane& lane, Time now);
  // Lanes that waited for the pager should try again.
  void retry_loads() { schedule_.resume(); }
  // Applies the weight and the quota that the client has now.
  void reconfigure(Share& share);
  void consumer_leaving(const Consumer& consumer) { suspects_.consumer_leaving(consumer); }

  // These three end a range's time in flight.
  //
  // Destroys a range that is not to be delivered again, and returns its messages.
  Slice complete(InFlightRange& range, Time now);
  // Takes back at least the first failed message.
  virtual void fail(InFlightRange& range, const Failure& failure, Time now) = 0;
  // Returns a range that its consumer has not looked at. A consumer's later ranges must be released first.
  virtual void release(InFlightRange& range, Time now) = 0;

 protected:
  struct Delivered {
    InFlightRange& range;
    std::uint64_t cost;
  };

  // Delivers the first of the lane's messages: at least one, whatever it costs. Follow the last delivery of a
  // turn with after_turn(), while the lane is unscheduled.
  Delivered deliver(Consumer& consumer, Lane& lane, std::uint64_t max_messages, std::uint64_t max_cost,
                    Time now);
  void after_turn(Lane& lane, Consumer& consumer, Time now);
  // These destroy the range and return its messages. An unseen delivery does not count as one.
  Slice recall(InFlightRange& range, Time now);
  Slice recall_unseen(InFlightRange& range, Time now);
  // Parks a lane that is due while its next message is on disk.
  void await_load(Lane& lane);
  // Messages are waiting for this consumer.
  void note_starved(Consumer& consumer);

  const GroupContext group_;
  const UnackedMessages& unacked_;
  ConsumerPool& consumers_;
  InFlightRanges& in_flight_;
  Retries& retries_;
  PendingDeadLetters& dead_letters_;
  LaneHolds& holds_;
  Isolation& isolation_;
  FairnessMeter& meter_;
  FairSchedule schedule_{meter_, consumers_.total_window()};
  SuspectLanes suspects_{isolation_, holds_, consumers_, *this};

 private:
  // Delivers waiting messages until no more can be delivered.
  virtual void dispatch(Time now) = 0;
  // Called before complete() destroys the range.
  virtual void completing(InFlightRange& range, Time now) = 0;
  // Asked after dispatch(): whether another consumer with credit would have been served.
  virtual bool wants_credit() const { return !schedule_.empty(); }
  // The client is under its quota of messages in flight again.
  virtual void uncapped(Share& /*share*/) {}
  void unblock(Consumer& /*consumer*/) override {}
  void park(Lane& lane, LaneList& into) override { schedule_.park(lane, into); }
  void unpark(Lane& lane) override { schedule_.unpark(lane); }

  void end_waits(Time now);
  void apply_quota(Share& share);
  void report_starved();

  TagLimits& tag_limits_;
};

}  // namespace fairlane::core
