#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/hazards.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues::detail {

// Michael and Scott's list, apart from its Hazards so that several lists can share them. `head_` is a dummy:
// the node that was popped last. `tail_` is the last node or the one before, and leaves a node before that is
// retired. A node's Label is fixed once the node is linked. Hazard pointers need the default seq_cst.
template <Element T, Platform P, class Label = Nothing>
class MichaelScottList {
 public:
  struct Node {
    typename P::template Atomic<Node*> next{nullptr};
    Node* next_retired = nullptr;
    [[no_unique_address]] Label label{};
    Cell<T> cell;
  };

  MichaelScottList() : MichaelScottList(new Node) {}
  MichaelScottList(const MichaelScottList&) = delete;
  MichaelScottList& operator=(const MichaelScottList&) = delete;

  ~MichaelScottList() {
    Node* node = head_.load();
    while (Node* const next = node->next.load()) {
      next->cell.clear();
      delete std::exchange(node, next);
    }
    delete node;
  }

  // Leaves `value` intact if it throws.
  static Node* make_node(T& value) {
    Node* const node = new Node;
    node->cell.put(std::move(value));
    return node;
  }

  // Links `node` behind the last one, unless `may_follow(label of that one)` is false.
  template <class Guard, class Condition>
  bool push_if(Guard& guard, Node* node, Condition may_follow) noexcept {
    bool linked = false;
    while (!linked) {
      Node* last = guard->first.protect(tail_);
      Node* next = last->next.load();
      if (next == nullptr) {
        if (!may_follow(std::as_const(last->label))) break;
        linked = last->next.compare_exchange_strong(next, node);
      }
      tail_.compare_exchange_strong(last, linked ? node : next);
    }
    guard->first.clear();
    return linked;
  }

  // Takes the front element, unless there is none or `wanted(its label)` is false.
  template <class Guard, class Condition>
  std::optional<T> pop_if(Guard& guard, Condition wanted) noexcept {
    for (;;) {
      Node* dummy = guard->first.protect(head_);
      Node* const front = dummy->next.load();
      if (front == nullptr) break;
      if constexpr (std::is_empty_v<Label>) {
        guard->second.name(front);  // not touched unless the swap of `head_` succeeds
      } else {
        if (!guard->second.protect(front, head_, dummy)) continue;
        if (!wanted(std::as_const(front->label))) break;
      }
      if (head_.compare_exchange_strong(dummy, front)) return finish_pop(guard, dummy, front);
    }
    guard->first.clear();
    guard->second.clear();
    return std::nullopt;
  }

  // If the list was empty, the label of the node that was popped last.
  template <class Guard>
  std::optional<Label> label_if_empty(Guard& guard) noexcept {
    const Node* const dummy = guard->first.protect(head_);
    const auto label = dummy->next.load() == nullptr ? std::optional(dummy->label) : std::nullopt;
    guard->first.clear();
    return label;
  }

 private:
  explicit MichaelScottList(Node* dummy) : head_(dummy), tail_(dummy) {}

  template <class Guard>
  std::optional<T> finish_pop(Guard& guard, Node* dummy, Node* front) noexcept {
    // A successor of `front` shows that the tail has moved on, without a look at the producers' line.
    if (front->next.load() == nullptr && tail_.load() == dummy) {
      Node* expected = dummy;
      tail_.compare_exchange_strong(expected, front);
    }
    std::optional<T> value = front->cell.take();
    guard->first.clear();
    guard->second.clear();
    guard.retire(dummy);
    return value;
  }

  alignas(no_false_sharing) typename P::template Atomic<Node*> head_;
  alignas(no_false_sharing) typename P::template Atomic<Node*> tail_;
};

}  // namespace fairlane::queues::detail
