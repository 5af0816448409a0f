// A queue that can be measured, and the lists of them.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tests/bench/queues/plan.hpp"

namespace fairlane::queues::bench {

struct Worker;

// One queue, built for one run. Each call is a whole thread's loop, so no operation pays for a virtual call.
class Instance {
 public:
  virtual ~Instance() = default;
  virtual void work(Worker& worker) = 0;
  // These two run while no other thread does.
  virtual void prefill(Worker& worker) = 0;
  virtual void drain(Worker& worker) = 0;
};

enum class Origin { ours, peer, baseline };

// Of the successful operations. A refusal is retried, so one that is only "busy" does not count against a
// queue. With one producer and one consumer, all but `relaxed` amount to `linearizable`.
enum class Order {
  linearizable,
  per_producer,
  one_to_one,  // may reorder even one producer's elements once there are more threads
  relaxed,
};

enum class Sharing { any, one_consumer, one_producer_one_consumer };

struct Label {
  std::string name;
  // Variants of one name are ways to use one queue. An experiment that tunes keeps the fastest.
  std::string variant;
  Order order = Order::linearizable;
  Sharing sharing = Sharing::any;
  bool has_helper = false;  // a thread of the queue's own, which wants a core
};

struct Contender : Label {
  Origin origin;
  std::unique_ptr<Instance> (*make)(const Plan&);
  std::optional<std::size_t> fixed_capacity;  // of a queue that ignores the plan's
};

std::vector<Contender> our_contenders();
std::vector<Contender> peer_contenders();
std::vector<Contender> baseline_contenders();

}  // namespace fairlane::queues::bench
