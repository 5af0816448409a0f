#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/fields.hpp"
#include "server/core/base/id_set.hpp"
#include "server/core/durability/journal.hpp"
#include "server/model/queue_config.hpp"
#include "server/storage/format/failure_fields.hpp"

namespace fairlane::storage {

// Everything that a log stores besides the messages: the next id, the producers, the clock, and the progress
// of each group. A segment starts with a snapshot of this state, and each commit changes it. A running queue
// and a recovery apply the same records, so they cannot disagree.
//
// Both kinds of record are a StateRecord of records.proto. They are encoded by hand, because this class is on
// the commit path.
class LogState {
 public:
  class Group {
   public:
    const core::IdSet& unacked() const { return unacked_; }
    // Returns the longest prefix of `span` whose messages share one stored failure, or have none.
    core::FailedSpan front_with_failures(const core::Span& span, const LogClock& clock) const;

   private:
    friend LogState;
    void erase(model::MessageId first, std::uint64_t count);
    void erase_failures(model::MessageId first, model::MessageId end);
    void apply(std::string_view fields);

    core::IdSet unacked_;
    // The key is the end of the span.
    std::map<model::MessageId, StoredFailure> failures_;
  };

  explicit LogState(std::uint32_t max_producers) : max_producers_(max_producers), producers_(max_producers) {}

  std::string encode_snapshot() const;
  std::string encode_commit(const core::Commit& commit, const LogClock& clock, const ClockReading& now) const;
  void load_snapshot(std::string_view body);
  void apply_commit(std::string_view body);
  static model::MessageId first_id_of(std::string_view commit_body);
  // Makes the set of groups that of `config`. The definition is written before the log, so after a crash it
  // may have other groups than the last commit.
  void match_groups(const model::QueueConfig& config);

  // These three apply to every group. A repair uses them to reconstruct a lost commit from other records.
  void add(model::MessageId first, std::uint64_t count);
  void skip_to(model::MessageId next_id);
  void erase(model::MessageId first, std::uint64_t count);

  model::MessageId next_id() const { return next_id_; }
  // The last reading that was stored. A log of version 1 has none.
  const std::optional<ClockReading>& clock() const { return clock_; }
  const core::Producers& producers() const { return producers_; }
  const std::map<model::GroupNumber, Group>& groups() const { return groups_; }
  // For these two, a message is unacked if any group has yet to ack it.
  std::vector<core::Span> unacked(model::MessageId first = {0}, model::MessageId end = {UINT64_MAX}) const;
  bool has_unacked(model::MessageId first, model::MessageId end) const;

 private:
  // Adds and removes groups to match the record, and returns the encoded fields of each.
  std::vector<std::pair<Group*, std::string_view>> read_groups(std::string_view body);
  void read_producers(std::string_view body);
  void read_clock(const wire::Fields& fields);

  std::uint32_t max_producers_;
  model::MessageId next_id_{1};
  std::map<model::GroupNumber, Group> groups_{{0, {}}};
  core::Producers producers_;
  std::optional<ClockReading> clock_;
};

}  // namespace fairlane::storage
