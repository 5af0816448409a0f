#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include <absl/container/btree_map.h>
#include <absl/container/flat_hash_map.h>

#include "server/core/base/id_set.hpp"
#include "server/core/base/timeline.hpp"
#include "server/core/dispatch/group.hpp"
#include "server/core/durability/commits.hpp"
#include "server/core/durability/transfer_batch.hpp"

namespace fairlane::core {

// A queue's stored messages and its groups. A message is stored once, and stays until every group that
// received it is done with it.
class Backlog final : private GroupContext::Owner {
 public:
  struct Parts {
    const QueueConfig& config;
    const Limits& limits;
    Clients& clients;
    // These two are null in a memory queue.
    Commits* commits;
    Pager* pager;
    DeadLetters* dead_letters;
  };

  explicit Backlog(const Parts& parts);

  // In the order of their numbers.
  const std::vector<std::unique_ptr<Group>>& groups() const { return groups_; }
  Group* find(GroupNumber number) const;
  const Timeline& timeline() const { return timeline_; }
  bool has_consumers() const;

  // Call it after a change to the config.
  void reconfigure(Time now);
  void restore(Recovered& recovered, Time now);
  // Gives a run, which Clients already holds, to those of the groups in `to` that still exist.
  void add(Run& run, std::uint64_t bytes, Time published, std::span<const GroupNumber> to, Time now);
  // The same in a memory queue, for a run that the groups have had on another broker.
  void add_imported(const TransferBatch& batch, std::uint64_t bytes, Time now);
  // Frees a held run that no group has received.
  void discard(Run& run, std::uint64_t bytes);
  void schedule_loaded(const std::vector<Lane*>& lanes, Time now);

  // Purges one group, or all if `group` is null. Returns the number of messages, summed over the groups.
  std::uint64_t purge(Group* group, const Selection& selection, Time now);
  void expire(const Now& now);
  // Removes the sources that have no messages left. Call it after anything that can finish one.
  void remove_empty_sources(Time now);
  Time next_expiry() const { return next_expiry_; }

  void close(const Refusal& why, Time now);

 private:
  void finished(const GroupContext& group, Source& source, const Span& span, const Run* run,
                Time now) override;
  void failed(const GroupContext& group, const FailedSpan& failed, Time now) override;

  Lane& lane_for(const Group& group, const Run& run);
  void finish_adding(Run& run, std::uint64_t bytes, Time published, bool taken);
  void add_groups();
  void remove_group(Group& group, Time now);
  void free(Source& source, std::uint64_t count, std::uint64_t bytes);
  std::vector<Source*> sources_of(const Selection& selection) const;

  void watch(Source& source, MessageId from);
  void unwatch(Source& source);

  const Parts parts_;
  std::vector<std::unique_ptr<Group>> groups_;
  // By slot: the messages that each group has yet to ack, kept only while there are several groups. A message
  // from before that time is in none of them, and belongs to the first group alone.
  std::vector<IdSet> unacked_;
  std::vector<Source*> empty_sources_;

  Timeline timeline_;
  // Kept while messages can expire: for each source, an id that none of its messages is below. The serial
  // number keeps ties from depending on addresses.
  using Watch = std::pair<MessageId, std::uint64_t>;
  absl::btree_map<Watch, Source*> by_oldest_;
  absl::flat_hash_map<Source*, Watch> watches_;
  std::uint64_t last_watch_ = 0;
  Time next_expiry_ = never;
};

}  // namespace fairlane::core
