#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "server/core/dispatch/dispatcher.hpp"
#include "server/core/state/selection.hpp"

namespace fairlane::core {

// An unacked slice that is not waiting in its lane. If neither `range` nor `until` is set, the slice is on
// its way to the dead-letter queue.
struct OutsideLane {
  const Slice& slice;
  // Set if the slice is in flight.
  const InFlightRange* range;
  // Set if the slice waits for a retry.
  std::optional<Time> until;
};

// The consumers that share a queue's messages. A group carries out the commands of consumers and operators by
// calling its parts, which hold the state. No part calls back into the group.
class Group {
 public:
  Group(std::string group_name, const GroupContext& context, DeadLetters* dead_letters);
  Group(const Group&) = delete;
  Group& operator=(const Group&) = delete;

  const std::string name;
  const GroupContext context;

  // The lane has this many new messages at its end. Zero means that its first messages have been loaded.
  void added(Lane& lane, std::uint64_t messages, Time now);
  // Records a failure from before a restart or a move. Call it before the messages are added().
  void restore_failure(const Source& source, Lane& lane, FailedSpan failed, Time now);
  // Lanes that waited for the pager should try again.
  void retry_loads() { dispatcher_->retry_loads(); }
  // The queue's config has changed, and with it the clients' quotas.
  void reconfigure(Time now);

  Consumer& join(const Subscription& subscription, Client& client, DeliverySink& sink) {
    return consumers_.add(*this, subscription, client, sink);
  }
  // A request with tags that were never issued is refused, and changes nothing.
  Outcome settle(Consumer& consumer, const Settlement& settlement, Time now);
  void resume(Consumer& consumer);
  void stop(Consumer& consumer);
  void leave(Consumer& consumer, Departure departure, Time now);
  void stop_consumers();
  void revoke_held();
  void end_consumers(const Refusal& why, Time now);

  // Finishes the selected messages wherever they are, and returns their number. It looks for waiting messages
  // only in the lanes of `sources`.
  std::uint64_t remove(const Selection& selection, std::span<Source* const> sources, Disposition disposition,
                       Time now);
  // Returns false unless the source is halted.
  bool resume_source(Source& source, bool skip, Time now);
  void dead_letter_answered(std::uint64_t ticket, bool stored, Time now);
  // Lets go of the runs without finishing their messages, when the queue closes. No command may follow.
  void drop_all();

  // Applies the timeouts that are due, then delivers all that can be delivered.
  void advance(Time now);
  Time next_deadline() const;

  GroupStats summary() const;
  std::uint64_t in_flight() const { return in_flight_.messages(); }
  const ConsumerPool& consumers() const { return consumers_; }
  const LastFailures& last_failures() const { return last_failures_; }
  FairnessMeter& meter() { return meter_; }
  void for_each_outside_lane(const std::function<void(const OutsideLane&)>& visit) const;
  // False only if all the lane's unacked messages are waiting in it.
  bool may_have_outside(const Lane& lane) const {
    return lane.in_flight != 0 || !retries_.waiting().empty() || !dead_letters_.empty();
  }

 private:
  void release_all_except(Consumer& consumer, const std::vector<TagRange>& kept, Time now);
  void time_out(InFlightRange& range, Time now);
  void finish_in_flight(InFlightRange& range, TagRange tags, Disposition disposition, Time now);
  void finish_waiting(Source& source, Lane& lane, MessageId below, Disposition disposition, Time now);
  void finish_dead_letter(const Slice& slice, Disposition disposition, Time now);

  LastFailures last_failures_{context.clients};
  UnackedMessages unacked_{context, last_failures_};
  TagLimits tag_limits_;
  ConsumerPool consumers_{context, tag_limits_};
  InFlightRanges in_flight_{context};
  Retries retries_{context, last_failures_};
  PendingDeadLetters dead_letters_;
  LaneHolds holds_{context, last_failures_, retries_, dead_letters_};
  Isolation isolation_{context.config};
  FairnessMeter meter_;
  const std::unique_ptr<Dispatcher> dispatcher_;
  // The settings that the lanes were last checked against.
  std::pair<std::uint32_t, OnMaxAttempts> attempts_;
};

}  // namespace fairlane::core
