// Valois's safe-read reference counting, as corrected in Michael and Scott, "Correction of a Memory
// Management Method for Lock-Free Data Structures".
#pragma once

#include <atomic>
#include <cstddef>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/platform.hpp>

namespace fairlane::queues::detail {

// A late reader may raise and drop the count of a free node, so reaching zero does not make a thread the one
// to free it: setting the claim bit does. Both happen in one step. As first published they were two, between
// which the node could be freed by another thread and used again.
template <Platform P>
class ReferenceCount {
 public:
  void raise() noexcept { word_.fetch_add(reference); }
  void unclaim() noexcept { word_.fetch_sub(claimed); }

  // Whether the caller must free the node.
  bool drop() noexcept {
    std::size_t word = word_.load();
    while (!word_.compare_exchange_weak(word, word == reference ? claimed : word - reference)) {
    }
    return word == reference;
  }

 private:
  static constexpr std::size_t claimed = 1;
  static constexpr std::size_t reference = 2;

  typename P::template Atomic<std::size_t> word_{reference};
};

// A node is counted once for each link that leads to it and each thread that holds it. Free nodes stay nodes
// until the pool ends, because a late reader may yet touch their counts. Raising a count and then checking a
// link needs one order of all operations, hence the default seq_cst.
template <class T, Platform P>
class CountedNodes {
 public:
  struct Node;
  using Link = typename P::template Atomic<Node*>;

  struct Node {
    ReferenceCount<P> count;
    Link next{nullptr};  // set once while the node is in use; links of the free list are not counted
    Cell<T> cell;
  };

  CountedNodes() = default;
  CountedNodes(const CountedNodes&) = delete;
  CountedNodes& operator=(const CountedNodes&) = delete;

  // Every node must have been released.
  ~CountedNodes() {
    for (Node* node = free_.load(); node != nullptr;) delete std::exchange(node, node->next.load());
  }

  // The caller holds the node. Holding the top of the free list keeps it from coming back there unnoticed.
  Node* allocate() {
    while (Node* const node = free_.load()) {
      if (!hold(node, free_)) continue;
      Node* expected = node;
      if (free_.compare_exchange_strong(expected, node->next.load())) {
        node->next.store(nullptr, std::memory_order_relaxed);  // published when the node is linked
        node->count.unclaim();
        return node;
      }
      release(node);
    }
    return new Node;
  }

  // The caller holds the node, and through it every later one. `link` is never null.
  Node* safe_read(const Link& link) noexcept {
    for (;;) {
      if (Node* const node = link.load(); hold(node, link)) return node;
    }
  }

  // Freeing a node releases its successor. That is a loop, as a stalled reader leaves a chain of any length.
  void release(Node* node) noexcept {
    while (node != nullptr && node->count.drop()) {
      Node* const successor = node->next.load();
      Node* top = free_.load();
      do {
        node->next.store(top, std::memory_order_relaxed);  // published by the swap, to hold()
      } while (!free_.compare_exchange_weak(top, node));
      node = successor;
    }
  }

 private:
  bool hold(Node* node, const Link& link) noexcept {
    node->count.raise();
    if (link.load() == node) return true;
    release(node);
    return false;
  }

  alignas(no_false_sharing) Link free_{nullptr};
};

}  // namespace fairlane::queues::detail
