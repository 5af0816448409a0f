#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <optional>
#include <vector>

#include "server/core/durability/journal.hpp"

namespace fairlane::core {

// Group commit: while one commit is on its way to the disk, the next one gathers.
class Commits {
 public:
  // Told when all earlier acks are synced, or why they are not.
  using Synced = std::function<void(const Outcome&)>;

  // A request whose commit has ended. Its publisher is null if it has withdrawn.
  struct Answered {
    Publisher* publisher;
    Commit::Request request;
  };

  explicit Commits(Journal& journal) : journal_(journal) {}

  void add(Publisher& publisher, Publication publication);
  void withdraw(const Publisher& publisher);
  void forget_producer(const std::string& client, const std::string& id);
  void add_group(GroupNumber group) { next_.groups.push_back({group}); }
  void remove_group(GroupNumber group, Time now);
  // `within_run` says that the message before these is of the same run.
  void note_ack(GroupNumber group, const Commit::Ack& ack, bool within_run, Time now);
  void note_failure(GroupNumber group, FailedSpan failed, Time now);
  void when_synced(Synced synced);
  // From now on, noted progress is committed at once, and is given up if that commit fails.
  void close() { closed_ = true; }

  // Returns whether it has started a commit.
  bool advance(Time now);
  Time next_deadline() const { return under_way_ ? never : due_; }
  // After a failure it also returns the requests that were gathering: they may depend on the failed ones.
  std::vector<Answered> finish(Commit commit, const Outcome& failure, Time now);

  bool settled() const { return !under_way_ && next_.requests.empty() && !next_.has_progress(); }
  // Counts the commits started.
  std::uint64_t number() const { return number_; }

 private:
  Commit::Progress& progress_of(GroupNumber group, Time now);
  void take_back(Commit failed, Time now);

  Journal& journal_;
  Commit next_;
  // The publisher of each request, starting with the requests that are being written.
  std::deque<Publisher*> publishers_;
  std::vector<Synced> waiting_for_current_;
  std::vector<Synced> waiting_for_next_;
  Time due_ = never;
  std::uint64_t number_ = 0;
  bool under_way_ = false;
  bool closed_ = false;
};

}  // namespace fairlane::core
