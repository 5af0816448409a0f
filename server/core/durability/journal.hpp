// What a durable queue asks of its storage, and what comes back.
#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <string>
#include <vector>

#include "server/core/admission/producers.hpp"
#include "server/core/admission/publisher.hpp"
#include "server/core/base/failed_span.hpp"
#include "server/core/base/span_list.hpp"
#include "server/core/base/timeline.hpp"

namespace fairlane::core {

// What is written and synced together, whole or not at all. Its parts apply in the order of these fields.
struct Commit {
  struct Request {
    std::string client;
    // Its runs have their ids, which go on from those of the last commit that succeeded.
    Publication publication;
  };
  // Messages that a group is done with, and their size, which is an estimate for those that were not in
  // memory.
  struct Ack {
    MessageId first;
    std::uint64_t count = 0;
    std::uint64_t bytes = 0;
  };
  struct Progress {
    GroupNumber group = 0;
    // Each entry replaces what was known of its messages.
    std::vector<FailedSpan> failures;
    std::vector<Ack> acks;
    // The group ends with this commit, and gets none of its messages.
    bool removed = false;
  };

  // Clients and ids of producers that the queue no longer remembers. They need no commit of their own.
  std::vector<std::pair<std::string, std::string>> forgotten_producers;
  std::vector<Request> requests;
  // One for each group.
  std::vector<Progress> groups;

  bool has_progress() const {
    return std::any_of(groups.begin(), groups.end(), [](const Progress& group) {
      return group.removed || !group.failures.empty() || !group.acks.empty();
    });
  }
};

// Messages to read back, and the result.
struct Load {
  struct Loaded {
    // The run has its id and its times set.
    RunRef run;
    std::string client;
    std::string source;
    Duration delay{};
  };

  // The messages to read, which are all unacked, in ascending order.
  std::vector<Span> spans;
  // Reading stops after the message that reaches this much memory.
  std::uint64_t max_bytes = 0;
  // The first of the messages asked for, in order. No run crosses two spans. It may be empty.
  std::vector<Loaded> runs;
};

// A durable queue's storage. No method may wait or call back into the queue. The queue has at most one commit
// and one load under way.
class Journal {
 public:
  virtual ~Journal() = default;
  // Answered through Queue::committed.
  virtual void commit(Commit commit) = 0;
  // Answered through Queue::loaded.
  virtual void load(std::vector<Load> loads) = 0;
};

// What a durable queue held when its broker stopped.
struct Recovered {
  struct Lane {
    GroupNumber group = 0;
    std::uint64_t messages = 0;
    SpanList spans;
    // The messages that have a retry time or a reason.
    std::vector<FailedSpan> failures;
  };
  struct Source {
    std::string client;
    std::string name;
    std::uint64_t messages = 0;
    std::uint64_t bytes = 0;
    // Only the lanes that have messages.
    std::vector<Lane> lanes;
  };

  // In the order of their oldest messages.
  std::deque<Source> sources;
  Timeline timeline;
  MessageId next_id{1};
  Producers producers{0};
};

}  // namespace fairlane::core
