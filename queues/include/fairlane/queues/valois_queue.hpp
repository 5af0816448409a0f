// ValoisQueue: many producers, many consumers, unbounded. After Valois, "Implementing Lock-Free Queues": a
// linked list with a dummy node, a choice of who moves the tail, and safe-read reference counts.
//
// Consistency  Linearizable, the answer empty included.
// Progress     Lock-free as far as the allocator is, which a push calls only if no node is free. One thread
//              may starve. TailPolicy::linker_only is NOT lock-free: a push that stops after it has linked
//              its node blocks all later pushes, which yield and then park. Pops never wait.
// Memory       A node of 16 bytes plus the element for each element. Nodes are reused, but go back to the
//              allocator only when the queue ends, so it keeps the most that it ever needed. That has NO
//              bound in the queue's length: a thread that stalls inside an operation pins its node and every
//              node pushed after it. When it goes on, it frees them all in that one operation. Idle handles
//              pin nothing.
// Do not use   where memory must shrink or have a bound, or where threads are preempted for long.
//              MichaelScottQueue has neither fault, and needs fewer atomic operations.
//
// It departs from the paper in using Michael and Scott's correction of the reference counts.
#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/counted_nodes.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

// What a push does when the tail is not the last node. The first three are the paper's, in its order.
enum class TailPolicy {
  strict,       // moves the tail on by one, so that it never lags by more
  hint,         // walks to the end of the list
  linker_only,  // waits for the push that linked the last node to move it; not lock-free
  hybrid,       // tries again a few times like linker_only, and then walks like hint
};

template <Element T, Platform P = StdPlatform>
class ValoisQueue {
  using Nodes = detail::CountedNodes<T, P>;
  using Node = typename Nodes::Node;
  using Link = typename Nodes::Link;

  struct Stateless {};
  using Seats = detail::Seats<Stateless, P>;

  static constexpr int tries_before_walking = 3;
  static constexpr int tries_before_parking = 16;

 public:
  using value_type = T;

  class Handle {
   public:
    // Always `stored`. Throws std::bad_alloc.
    PushOutcome try_push(T&& value) {
      queue_->push(value);
      return PushOutcome::stored;
    }

    [[nodiscard]] std::optional<T> try_pop() noexcept { return queue_->pop(); }

    [[nodiscard]] bool was_empty() noexcept {
      Node* const dummy = queue_->nodes_.safe_read(queue_->head_);
      const bool empty = dummy->next.load() == nullptr;
      queue_->nodes_.release(dummy);
      return empty;
    }

   private:
    friend ValoisQueue;
    explicit Handle(ValoisQueue& queue) : queue_(&queue), seat_(queue.seats_.take()) {}

    ValoisQueue* queue_;
    typename Seats::Seat seat_;
  };

  explicit ValoisQueue(MaxThreads max_threads = {}, TailPolicy policy = TailPolicy::hybrid)
      : policy_(policy), seats_(max_threads), head_(nodes_.allocate()), tail_(head_.load()) {
    tail_.load()->count.raise();
  }

  ValoisQueue(const ValoisQueue&) = delete;
  ValoisQueue& operator=(const ValoisQueue&) = delete;

  ~ValoisQueue() {
    for (Node* node = head_.load(); (node = node->next.load()) != nullptr;) node->cell.clear();
    nodes_.release(tail_.load());
    nodes_.release(head_.load());
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  // The caller holds `from`, and `to` is a later node. It is counted before the link can lead to it.
  bool swing(Link& link, Node* from, Node* to) noexcept {
    to->count.raise();
    const bool swung = link.compare_exchange_strong(from, to);
    nodes_.release(swung ? from : to);
    return swung;
  }

  // Links `node` behind `last`, or else returns the node that is there.
  static Node* link_behind(Node* last, Node* node) noexcept {
    Node* next = last->next.load();
    if (next == nullptr) last->next.compare_exchange_strong(next, node);
    return next;
  }

  void push(T& value) {
    Node* const node = nodes_.allocate();  // this reference passes to the link from its predecessor
    node->cell.put(std::move(value));
    for (int tries = 1;; tries += tries < tries_before_parking ? 1 : 0) {
      Node* const tail = nodes_.safe_read(tail_);
      Node* next = link_behind(tail, node);
      if (policy_ == TailPolicy::hint || (policy_ == TailPolicy::hybrid && tries == tries_before_walking)) {
        while (next != nullptr) next = link_behind(next, node);
      }
      if (next == nullptr) {
        swing(tail_, tail, node);
        nodes_.release(tail);
        break;
      }
      if (policy_ == TailPolicy::strict) swing(tail_, tail, next);
      if (policy_ == TailPolicy::linker_only) tries < tries_before_parking ? P::yield() : park_while_at(tail);
      nodes_.release(tail);
    }
    if (policy_ == TailPolicy::linker_only && parked_.load() != 0) {
      parked_.store(0);
      P::unpark_all(parked_);
    }
  }

  // Whoever raises the flag has a push to finish, and every push ends by lowering it. So no thread stays
  // parked, not even on a flag that was lowered and raised again behind its back.
  void park_while_at(const Node* tail) noexcept {
    parked_.store(1);
    if (tail_.load() == tail) P::park(parked_, 1);
  }

  std::optional<T> pop() noexcept {
    std::optional<T> value;
    for (bool empty = false; !empty && !value;) {
      Node* const dummy = nodes_.safe_read(head_);
      Node* const front = dummy->next.load();
      empty = front == nullptr;
      if (!empty && swing(head_, dummy, front)) value = front->cell.take();
      nodes_.release(dummy);
    }
    return value;
  }

  const TailPolicy policy_;
  Seats seats_;
  Nodes nodes_;
  alignas(detail::no_false_sharing) Link head_;  // the node that was popped last
  alignas(detail::no_false_sharing) Link tail_;  // may lag behind the head
  typename P::template Atomic<std::uint32_t> parked_{0};
};

}  // namespace fairlane::queues
