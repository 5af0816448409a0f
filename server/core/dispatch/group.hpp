#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include <absl/container/btree_map.h>

#include "server/core/clients.hpp"
#include "server/core/dispatch/consumer.hpp"
#include "server/core/dispatch/fairness_meter.hpp"
#include "server/core/dispatch/isolation.hpp"
#include "server/core/dispatch/last_failures.hpp"
#include "server/core/dispatch/pending_dead_letters.hpp"
#include "server/core/durability/pager.hpp"

namespace fairlane::core {

// The messages before an id: of one source, of one client, or else of all.
struct Selection {
  Client* client = nullptr;
  Source* source = nullptr;
  MessageId below{UINT64_MAX};

  bool empty() const { return below == MessageId(); }
  bool has(const Source& other) const {
    return source != nullptr ? source == &other : client == nullptr || client == other.client;
  }

  template <class Visit>
  void for_each_source(const Clients& clients, Visit visit) const {
    if (empty()) return;
    if (source != nullptr) return visit(*source);
    for (const auto& each : clients.all()) {
      if (client != nullptr && client != each.get()) continue;
      for (const auto& of_client : each->sources) visit(*of_client);
    }
  }
};

// The consumers that share a queue's messages, and what they hold: tags, credit, acks and timeouts. It also
// keeps back the lanes whose first message may not go out (group_holds.cpp), and finds consumers for
// suspect messages (group_suspects.cpp). A subclass decides which lane's messages go to whom.
class Group {
 public:
  // The queue, which is told what becomes of its messages. No source is removed during these calls.
  class Owner {
   public:
    virtual ~Owner() = default;
    // `run` has the messages, or is null if they are on disk only.
    virtual void finished(Group& group, Source& source, const Span& span, const Run* run, Time now) = 0;
    virtual void failed(Group& group, const FailedSpan& failed, Time now) = 0;
  };

  struct Setup {
    std::string name;
    GroupNumber number;
    Slot slot;
    const QueueConfig& config;
    const Limits& limits;
    Clients& clients;
    Owner& owner;
    // Null in a memory queue.
    Pager* pager;
    DeadLetters* dead_letters;
  };

  static std::unique_ptr<Group> create(const Setup& setup);

  explicit Group(const Setup& setup);
  virtual ~Group() = default;

  const std::string name;
  const GroupNumber number;
  const Slot slot;

  // The lane has these new messages at its end, or with none, has had its first ones loaded.
  void added(Lane& lane, std::uint64_t messages, Time now);
  // For messages of the lane that have failed before a restart or a move. It comes before they are added().
  void restore_failure(const Source& source, Lane& lane, FailedSpan failed, Time now);
  // Lanes that waited for the pager should try again.
  void retry_loads() { rounds_.resume(); }
  // The queue's config has changed, and with it the clients' quotas.
  void reconfigure(Time now);

  Consumer& join(const Subscription& subscription, Client& client, DeliverySink& sink);
  // A refused request changes nothing.
  Outcome settle(Consumer& consumer, const Settlement& settlement, Time now);
  void resume(Consumer& consumer);
  void stop(Consumer& consumer);
  void stop_consumers();
  void revoke_held();
  void leave(Consumer& consumer, Departure departure, Time now);

  // Finishes the selected messages wherever they are, and returns how many. Of the waiting ones it looks only
  // at those of `sources`.
  std::uint64_t remove(const Selection& selection, std::span<Source* const> sources, Fate fate, Time now);
  // False unless the source is halted.
  bool resume_source(Source& source, bool skip, Time now);
  // The dead-letter queue's answer.
  void buried(std::uint64_t ticket, bool stored, Time now);

  // Applies the timeouts that are due, then hands out all that can go out.
  void advance(Time now);
  Time next_deadline() const;

  void end_consumers(const Refusal& why, Time now);
  // For a queue that closes: lets go of the runs, without finishing their messages. Nothing may follow.
  void drop_all();

  FairnessMeter& meter() { return meter_; }
  std::uint64_t backlog() const { return backlog_; }
  std::uint64_t in_flight() const { return in_flight_; }
  std::uint64_t halted_sources() const { return halted_sources_; }
  std::uint32_t consumer_count() const { return consumer_count_; }
  const List<Consumer, &Consumer::in_group>& consumers() const { return consumers_; }
  std::uint64_t credit(const Consumer& consumer) const;
  bool exhausted(std::uint32_t failures) const {
    return config_.max_attempts != 0 && failures >= config_.max_attempts;
  }

  // An unacked slice that is not waiting in its lane.
  struct Aside {
    const Slice& slice;
    // If it is in flight.
    const InFlightRange* handout;
    // If it is backing off. With neither, it is on its way to the dead-letter queue.
    std::optional<Time> until;
  };
  void for_each_aside(const std::function<void(const Aside&)>& visit) const;
  // Whether it may have some of this lane.
  bool has_aside(const Lane& lane) const {
    return lane.in_flight != 0 || !resting_.empty() || !burials_.empty();
  }
  const LastFailures& last_failures() const { return last_failures_; }
  bool has_leases() const { return config_.ordering == Ordering::per_source; }

 protected:
  struct Failure {
    enum class Kind : std::uint8_t { nack, timeout, lost, returned };
    Kind kind;
    // The part of the handout that failed.
    TagRange tags;
    std::optional<Duration> retry_after;
    std::string_view reason;
    // Another message on the consumer may have caused it, so it costs no attempt.
    bool shared = false;
  };

  struct Turn {
    InFlightRange& handout;
    std::uint64_t cost;
  };

  // Hands out waiting messages until none can go out.
  virtual void dispatch(Time now) = 0;
  // Hands out some of the lane's first messages, for which the consumer has room.
  virtual void take_turn(Lane& lane, Consumer& consumer, Time now) = 0;
  virtual Time next_retry() const { return never; }
  // Takes back at least the first failed message, with recall().
  virtual void fail(InFlightRange& handout, const Failure& failure, Time now) = 0;
  // Returns the handout to its place, with recall_unseen(). The consumer's later in_flight_ranges come first.
  virtual void release(InFlightRange& handout, Time now) = 0;
  // Called before a finished handout is destroyed.
  virtual void finishing(InFlightRange& handout, Time now) = 0;
  // The consumer has gone from no credit to some, or is leaving.
  virtual void unblock(Consumer& /*consumer*/) {}
  // A change to a lane's first waiting message or its hold stands between these two; any other just needs
  // file().
  virtual void unfile(Lane& /*lane*/) {}
  virtual void file(Lane& lane) = 0;
  // Sets a lane that is ready aside in a list, and brings it back.
  virtual void park(Lane& lane, LaneList& into) { rounds_.park(lane, into); }
  virtual void unpark(Lane& lane) { rounds_.unpark(lane); }
  // After dispatch(): whether another consumer with credit would have been served.
  virtual bool wants_credit() const { return !rounds_.empty(); }
  // The client is under its quota again.
  virtual void uncapped(Share& /*share*/) {}

  Lane& lane_of(const Slice& slice) const { return *slice.run->source->find_lane(slot); }

  // How many of the lane's messages may go out now, as far as its first slice and its client's quota are
  // concerned.
  std::uint64_t may_go(const Lane& lane, Time now) const;
  bool delayed(const Lane& lane, Time now) const {
    return clients_.has_delays() && !lane.waiting.empty() && lane.waiting.front().run->ready_at > now;
  }
  bool needs_examining(const Lane& lane, Time now) const {
    return (config_.max_attempts != 0 && !lane.empty() && exhausted(lane.front_failures())) ||
           delayed(lane, now) || restored_retry(lane, now);
  }
  // Without leases: when the lane's first message is to be retried, if that is still to come. Only a restart
  // or a move leaves such a message in its lane.
  std::optional<Time> restored_retry(const Lane& lane, Time now) const {
    return now < restored_retries_end_ && !lane.waiting.empty()
               ? pending_retry(lane.waiting.front().first_id(), now)
               : std::nullopt;
  }
  // Holds the lane if its first message may not go out, or sends that to the dead-letter queue, and files it.
  // It must be unfiled.
  void examine(Lane& lane, Time now);
  void hold_until(Lane& lane, Lane::Hold hold, Time until);
  // Ends any hold but a burial.
  void release_hold(Lane& lane);
  // For a lane whose turn it is, and whose next message is on disk.
  void await_load(Lane& lane);

  // Delivers the first of the lane's messages: at least one, whatever it costs. Follow the last of a turn
  // with after_turn(), on a lane that is unfiled.
  Turn hand_out(Consumer& consumer, Lane& lane, std::uint64_t max_messages, std::uint64_t max_cost, Time now);
  void after_turn(Lane& lane, Consumer& consumer, Time now);
  // Splits the handout so that one part holds exactly `tags`, and returns that part.
  InFlightRange& isolate(InFlightRange& handout, TagRange tags);
  // Destroys the handout; its messages are the caller's to keep.
  Slice recall(InFlightRange& handout, Time now);
  Slice recall_unseen(InFlightRange& handout, Time now);
  // Counts the failure against the slice, and tells when it may go out again.
  Time charge(Slice& slice, const Failure& failure, Time now);
  // Without leases, these take a slice that has failed. It returns to its lane at that time, or not at all.
  void rest(const Slice& slice, Time until) { resting_.emplace(until, slice); }
  void bury(const Slice& slice);

  // Its credit, or for a suspect message one at most.
  std::uint64_t credit_for(const Consumer& consumer, const Lane& lane) const;
  // For a lane whose turn it is, while consumers have credit and none may take its suspect message.
  void park_suspect(Lane& lane);

  // Files the consumer anew after a change to its credit or its rank.
  void rerank(Consumer& consumer);
  // Messages wait for this consumer.
  void note_starved(Consumer& consumer);
  // The most units for one turn while others wait. Small windows get exact fairness; large ones get
  // longer deliveries, which cost less for each message.
  static std::uint32_t quantum(const Consumer& consumer);

  const QueueConfig& config_;
  Pager* const pager_;
  FairnessMeter meter_;
  Isolation isolation_{config_};
  std::uint64_t total_window_ = 0;
  Rounds rounds_{meter_, total_window_};
  Tree<Consumer, &Consumer::with_credit> with_credit_;

 private:
  template <class Action>
  void for_each_held(Consumer& consumer, TagRange tags, Action action);
  InFlightRange& split_front(InFlightRange& handout, std::uint64_t messages);
  void finish(InFlightRange& handout, Fate fate, Time now);
  void finish(const Slice& slice, Fate fate, Time now);
  void finish(Source& source, const Span& span, const Run* run, Fate fate, Time now);
  void release_all_except(Consumer& consumer, const std::vector<TagRange>& kept, Time now);
  void time_out(InFlightRange& handout, Time now);
  std::uint64_t window_left(const Consumer& consumer) const;
  // It may have hung, and another has not.
  bool is_sidelined(const Consumer& consumer) const { return consumer.silent && answering_consumers_ > 0; }
  void apply_quota(Share& share);
  void book(Consumer& consumer, std::int64_t bytes);
  void set_silent(Consumer& consumer, bool silent);
  void count_answering(int change);
  void set_tag_limit(Consumer& consumer, Tag limit);
  void report_starved();

  // How long a failed message waits, and what is kept as the reason.
  Duration backoff(const Slice& slice, const Failure& failure) const;
  std::string_view reason_of(const Slice& slice, const Failure& failure) const;
  std::optional<Time> pending_retry(MessageId id, Time now) const;
  // Takes the first waiting messages that have failed together.
  Slice take_alike(Lane& lane);

  void wake(Time now);
  void put_back(std::vector<Slice> slices, Time now);
  void end_burial(Lane& lane, Time now);
  void remove_waiting(Source& source, Lane& lane, MessageId below, Fate fate, Time now);

  bool admits_suspect(const Consumer& consumer, const Lane& lane) const;
  bool admits_parked_suspect(const Consumer& consumer) const;
  void reserve(Consumer* consumer);
  void review_reservation();
  void cancel_reservation();
  // Whether it has changed anything that dispatch() may act on.
  bool serve_parked_suspect(Time now);

  const Limits& limits_;
  Clients& clients_;
  Owner& owner_;
  List<Consumer, &Consumer::in_group> consumers_;
  // Consumers whose tag limit has changed in this turn, and those at their limit that are not starved.
  List<Consumer, &Consumer::by_limit> relimited_;
  List<Consumer, &Consumer::by_limit> at_limit_;
  // The timeout is the same for all, so appending keeps them sorted.
  List<InFlightRange, &InFlightRange::by_deadline> deadlines_;
  // What the config was, to tell when it changes.
  Duration ack_timeout_;
  std::pair<std::uint32_t, OnMaxAttempts> attempts_;

  // Lanes in a backoff or a delay. The number keeps their order from depending on addresses.
  absl::btree_map<std::pair<Time, std::uint32_t>, Lane*> sleeping_;
  std::uint32_t last_sleeper_ = 0;
  absl::btree_multimap<Time, Slice> resting_;
  PendingDeadLetters burials_;
  LastFailures last_failures_{clients_};
  Time restored_retries_end_ = Time::min();

  // Lanes whose suspect message waits for an empty consumer. While there are any, one is reserved for them.
  LaneList suspects_;
  Consumer* reserved_ = nullptr;

  std::uint32_t consumer_count_ = 0;
  std::uint32_t answering_consumers_ = 0;
  std::uint32_t last_consumer_id_ = 0;
  std::uint64_t halted_sources_ = 0;
  std::uint64_t backlog_ = 0;
  std::uint64_t in_flight_ = 0;
};

}  // namespace fairlane::core
