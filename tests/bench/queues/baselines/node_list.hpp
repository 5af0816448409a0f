// Michael and Scott's list with hazard pointers, as far as LCRQ and the random-dequeue queue share it.
#pragma once

#include <atomic>
#include <utility>

#include <fairlane/queues/detail/hazards.hpp>
#include <fairlane/queues/platform.hpp>

#include "tests/bench/queues/worker.hpp"

namespace fairlane::queues::bench {

template <class Node>
struct NodeList {
  using Hazards = detail::Hazards<Node, StdPlatform>;
  using Guard = typename Hazards::Guard;

  explicit NodeList(const Plan& plan) : hazards(MaxThreads{plan.threads}) {}

  ~NodeList() {
    for (Node* node = head.load(); node != nullptr;) delete std::exchange(node, node->next.load());
  }

  // The last node, protected by `hazard`.
  template <class Hazard>
  Node* last(Hazard& hazard) {
    for (;;) {
      Node* node = hazard.protect(tail);
      Node* next = node->next.load();
      if (next == nullptr) return node;
      tail.compare_exchange_strong(node, next);
    }
  }

  bool append(Node* after, Node* node) {
    if (Node* none = nullptr; !after->next.compare_exchange_strong(none, node)) return false;
    tail.compare_exchange_strong(after, node);
    return true;
  }

  void drop_first(Guard& guard, Node* first, Node* second) {
    if (Node* lagging = first; tail.load() == first) tail.compare_exchange_strong(lagging, second);
    if (head.compare_exchange_strong(first, second)) guard.retire(first);
  }

  Hazards hazards;
  alignas(line_pair) std::atomic<Node*> head{new Node};
  alignas(line_pair) std::atomic<Node*> tail{head.load()};
};

}  // namespace fairlane::queues::bench
