#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "server/core/types.hpp"
#include "server/model/queue_config.hpp"
#include "server/model/run.hpp"

namespace fairlane::core {

// Messages that have had their attempts. All of it is valid during the call that passes it.
struct DeadLetter {
  GroupNumber group_number;
  std::uint64_t ticket;
  std::string_view group;
  std::string_view client;
  std::string_view source;
  std::string_view reason;
  Slice slice;
};

// The way to a queue's dead-letter queue. It may not call back into the queue.
class DeadLetters {
 public:
  virtual ~DeadLetters() = default;
  // Answered through Queue::buried, once the messages are stored there or refused.
  virtual void send(const DeadLetter& letter) = 0;
};

// The slices of one group that are on their way to the dead-letter queue. They stay unacked until it has
// them.
class PendingDeadLetters {
 public:
  struct Burial {
    Slice slice;
    std::string reason;
  };
  // By ticket.
  using All = std::map<std::uint64_t, Burial>;

  PendingDeadLetters(DeadLetters* way, GroupNumber group_number, std::string_view group)
      : way_(way), group_number_(group_number), group_(group) {}

  void add(const Slice& slice, std::string_view reason) {
    all_[++last_ticket_] = {slice, std::string(reason)};
  }
  // Sends as many as may be under way.
  void send();
  // Call it for each answer, also if its burial has been erased meanwhile.
  void answered() { --under_way_; }

  bool empty() const { return all_.empty(); }
  All& all() { return all_; }
  const All& all() const { return all_; }

 private:
  DeadLetters* way_;
  GroupNumber group_number_;
  std::string_view group_;
  All all_;
  std::uint64_t last_ticket_ = 0;
  std::uint64_t last_sent_ = 0;
  std::uint32_t under_way_ = 0;
};

}  // namespace fairlane::core
