// The delivery promises of one group, written out one message at a time and with no thought for speed.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "server/core/queue.hpp"
#include "tests/server/core/support.hpp"

namespace fairlane::testing {

// It is told each command before the queue is, and each effect as it happens, and throws a Violation for
// an effect that the promises forbid or one that they demand and that did not come.
class Model {
 public:
  using SourceName = std::pair<std::string, std::string>;

  struct Seen {
    std::string client;
    std::string source;
    std::uint64_t tag;
    std::uint64_t id;
    std::uint32_t failures;
    bool redelivered;
    std::string payload;
  };

  // It follows changes to `config`.
  Model(const model::QueueConfig& config, const core::Limits& limits) : config_(config), limits_(limits) {}

  // Commands.
  void set_time(model::Time now) { now_ = now; }
  void join(int consumer, const model::Subscription& subscription);
  void settle(int consumer, const model::Settlement& settlement);
  void set_reading(int consumer, bool reading) { consumers_.at(consumer).reading = reading; }
  void leave(int consumer, model::Departure departure);
  // Applies expiry and the timeouts. Returns whether a message has expired.
  bool expire();
  std::uint64_t purge(const model::Scope& scope);
  // False unless the source is halted.
  bool resume(const SourceName& name, bool skip);
  void dead_letter_answered(std::uint64_t id, bool stored);

  // Effects.
  void stored(std::uint64_t id, const SourceName& source, const std::string& payload, model::Time published,
              model::Time due);
  void delivered(int consumer, const Seen& seen);
  void revoked(int consumer, std::uint64_t tag);
  void dead_letter_sent(std::uint64_t id, std::string_view payload, std::string_view reason);

  // After the queue has advanced.
  void check_at_rest(const model::GroupStats& stats, model::Time next_deadline) const;
  void check_listing(const model::Scope& scope, const std::vector<model::SourceInfo>& listed) const;

  // For its silence. It is still to leave().
  bool is_dropped(int consumer) const { return consumers_.at(consumer).dropped; }
  std::vector<std::uint64_t> tags_held(int consumer) const;
  std::uint64_t tags_issued(int consumer) const { return consumers_.at(consumer).next_tag - 1; }
  std::vector<std::uint64_t> ids(const model::Scope& scope) const;
  std::vector<SourceName> halted() const;
  // Adds its messages' sizes by id, and its sources.
  void list(std::map<std::uint64_t, std::size_t>& sizes, std::set<SourceName>& sources) const;

 private:
  static constexpr int nobody = -1;

  struct Source {
    std::set<std::uint64_t> ids;
    bool after_failure = false;
    // A lease may begin to move when its holder acks part of it, if there has been a second consumer.
    bool has_met_another = false;
    bool may_be_moving = false;
    // An operator has given up on its first message.
    bool skips = false;
    int timed_out_on = nobody;
    model::Time avoid_until;
    model::Time not_before;
  };

  struct Message {
    SourceName source;
    std::string payload;
    model::Time published;
    model::Time due;
    std::uint32_t failures = 0;
    // Of the last failure that it was charged for.
    std::string reason;
    // How often a consumer was lost or hung with it.
    int suspicion = 0;
    bool seen = false;
    bool dead_lettering = false;
    int holder = nobody;
    std::uint64_t tag = 0;
    // The number breaks ties in the order in which the deadlines were set.
    std::pair<model::Time, std::uint64_t> deadline;
    model::Time not_before;
  };

  struct Consumer {
    model::Subscription subscription;
    std::uint64_t next_tag = 1;
    std::map<std::uint64_t, std::uint64_t> id_by_tag;
    std::set<std::uint64_t> revocations_due;
    bool reading = true;
    bool silent = false;
    bool paused = false;
    std::uint64_t last_settled = 0;
    std::uint64_t hung_on = 0;
    std::uint64_t silent_from = 0;
    bool dropped = false;
    bool holds_suspect = false;
    // It is that suspect's last attempt.
    bool last_attempt = false;
  };

  enum class Cause { nack, timeout, lost, returned };

  bool leased() const { return config_.ordering == model::Ordering::per_source; }
  bool exhausted(const Message& message) const {
    return config_.max_attempts != 0 && message.failures >= config_.max_attempts;
  }
  bool is_last_attempt(const Message& message) const {
    return message.failures != 0 && message.failures + 1 == config_.max_attempts;
  }
  bool is_suspect(const Message& message) const {
    return message.suspicion >= (is_last_attempt(message) ? 1 : 2);
  }
  bool leads_with_suspect(const Source& source) const;
  void time_out(std::uint64_t id);
  // Whether the failure is known to be this message's own.
  bool is_to_blame(std::uint64_t id, Cause cause) const;
  bool is_halted(const Source& source) const;
  std::vector<std::uint64_t> ids_held(int consumer, model::TagRange tags) const;
  std::vector<std::uint64_t> in_flight(const Source& source) const;
  void restart_timeout(Message& message);
  void acknowledge(std::uint64_t id, bool revoke = false);
  void remove(const std::vector<std::uint64_t>& ids);
  void erase(std::uint64_t id);
  void fail(std::uint64_t id, Cause cause, bool charged, const model::Nack& nack = {});
  void release(int consumer, const std::vector<model::TagRange>& kept);
  void take_back(Message& message, bool revoke, bool seen = true);
  // Why the message may not go to anyone now, and why not to this consumer, or null.
  const char* hindrance(std::uint64_t id) const;
  const char* objection(std::uint64_t id, int consumer) const;
  const char* isolation_objection(const Message& message, const Consumer& taker) const;
  void check_nobody_idles() const;

  const model::QueueConfig& config_;
  core::Limits limits_;
  model::Time now_;
  std::map<std::uint64_t, Message> messages_;
  std::map<SourceName, Source> sources_;
  std::map<int, Consumer> consumers_;
  std::uint64_t deadlines_set_ = 0;
};

}  // namespace fairlane::testing
