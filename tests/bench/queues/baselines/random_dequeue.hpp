// Afek, Korland and Yanovsky's random-dequeue queue: a Michael-Scott list in which a pop marks one of the
// first k nodes as taken, and the head moves over taken nodes later. Lock-free; a pop overtakes fewer than k.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "tests/bench/queues/baselines/node_list.hpp"

namespace fairlane::queues::bench {

struct MarkedNode {
  Value value = 0;
  std::atomic<bool> taken{false};
  std::atomic<MarkedNode*> next{nullptr};
  MarkedNode* next_retired = nullptr;
};

struct RandomDequeue : NodeList<MarkedNode> {
  static constexpr bool bounded = false;

  explicit RandomDequeue(const Plan& plan) : NodeList(plan), k(plan.partial_queues) {}

  class Port {
   public:
    Port(RandomDequeue& queue, std::size_t thread)
        : queue_(queue), guard_(queue.hazards), random_(thread + most_threads) {}
    Port(const Port&) = delete;
    Port& operator=(const Port&) = delete;

    ~Port() {
      guard_->first.clear();
      guard_->second.clear();
    }

    bool push(Value value) {
      auto* node = new MarkedNode{value};
      while (!queue_.append(queue_.last(guard_->first), node)) {
      }
      return true;
    }

    bool pop(Value& value) {
      for (std::uint64_t steps = random_.below(queue_.k);;) {
        MarkedNode* dummy = guard_->first.protect(queue_.head);
        MarkedNode* node = dummy->next.load();
        if (node == nullptr) return false;
        if (!guard_->second.protect(node, queue_.head, dummy)) continue;
        if (node->taken.load()) {
          queue_.drop_first(guard_, dummy, node);
          continue;
        }
        node = walk(dummy, node, steps);
        if (node != nullptr && !node->taken.exchange(true)) {
          value = node->value;
          return true;
        }
        steps = 0;  // one try at random, and then the oldest
      }
    }

   private:
    // Nothing if the head has moved, as the nodes may then be freed.
    MarkedNode* walk(MarkedNode* dummy, MarkedNode* node, std::uint64_t steps) {
      for (MarkedNode* next = nullptr; steps > 0 && (next = node->next.load()) != nullptr; --steps) {
        if (!guard_->second.protect(next, queue_.head, dummy)) return nullptr;
        node = next;
      }
      return node;
    }

    RandomDequeue& queue_;
    Guard guard_;
    Random random_;
  };

  const std::size_t k;
};

}  // namespace fairlane::queues::bench
