// Baselines in which one thread at a time works on each end. All are linearizable.
#pragma once

#include <atomic>
#include <bit>
#include <cstddef>
#include <deque>
#include <mutex>
#include <utility>
#include <vector>

#include "tests/bench/queues/baselines/locks.hpp"
#include "tests/bench/queues/loops.hpp"

namespace fairlane::queues::bench {

// Lamport's ring, for one producer and one consumer.
class LamportRing {
 public:
  static constexpr bool bounded = true;
  using Port = PlainPort<LamportRing>;

  explicit LamportRing(const Plan& plan)
      : capacity_(plan.capacity), mask_(std::bit_ceil(capacity_) - 1), cells_(mask_ + 1) {}

  bool push(Value value) {
    const std::size_t tail = tail_.load(std::memory_order_relaxed);
    if (tail - head_.load(std::memory_order_acquire) == capacity_) return false;
    cells_[tail & mask_] = value;
    tail_.store(tail + 1, std::memory_order_release);  // pairs with pop
    return true;
  }

  bool pop(Value& value) {
    const std::size_t head = head_.load(std::memory_order_relaxed);
    if (head == tail_.load(std::memory_order_acquire)) return false;
    value = cells_[head & mask_];
    head_.store(head + 1, std::memory_order_release);  // pairs with push
    return true;
  }

 private:
  const std::size_t capacity_;
  const std::size_t mask_;
  std::vector<Value> cells_;
  alignas(line_pair) std::atomic<std::size_t> head_{0};
  alignas(line_pair) std::atomic<std::size_t> tail_{0};
};

// Lamport's ring behind one lock, or behind one for each end.
template <class Lock, std::size_t locks = 1>
class LockedRing {
 public:
  static constexpr bool bounded = true;
  using Port = PlainPort<LockedRing>;

  explicit LockedRing(const Plan& plan) : ring_(plan) {}

  bool push(Value value) {
    const std::lock_guard guard(locks_[0].lock);
    return ring_.push(value);
  }

  bool pop(Value& value) {
    const std::lock_guard guard(locks_[locks - 1].lock);
    return ring_.pop(value);
  }

 private:
  struct alignas(line_pair) Padded {
    Lock lock;
  };

  Padded locks_[locks];
  LamportRing ring_;
};

// Michael and Scott's two-lock list.
class TwoLockList {
 public:
  static constexpr bool bounded = false;
  using Port = PlainPort<TwoLockList>;

  explicit TwoLockList(const Plan&) {}
  TwoLockList(const TwoLockList&) = delete;
  TwoLockList& operator=(const TwoLockList&) = delete;

  ~TwoLockList() {
    while (head_ != nullptr) delete std::exchange(head_, head_->next.load());
  }

  bool push(Value value) {
    auto* node = new Node{value};
    const std::lock_guard guard(tail_lock_);
    std::exchange(tail_, node)->next.store(node, std::memory_order_release);  // pairs with pop
    return true;
  }

  bool pop(Value& value) {
    std::unique_lock guard(head_lock_);
    Node* front = head_->next.load(std::memory_order_acquire);
    if (front == nullptr) return false;
    value = front->value;
    Node* dummy = std::exchange(head_, front);
    guard.unlock();
    delete dummy;
    return true;
  }

 private:
  struct Node {
    Value value = 0;
    std::atomic<Node*> next{nullptr};
  };

  alignas(line_pair) TestAndTestAndSetLock head_lock_;
  Node* head_ = new Node;
  alignas(line_pair) TestAndTestAndSetLock tail_lock_;
  Node* tail_ = head_;
};

// Hendler, Incze, Shavit and Tzafrir's flat combining: whoever gets the lock serves everybody's requests.
// The threads are known in advance, so the publication list is an array.
class FlatCombining {
  // A request is an element to push or `wants_pop`; its answer is `answered`, with the element if any.
  static constexpr Value wants_pop = Value{1} << 62;
  static constexpr Value answered = Value{1} << 63;

  struct alignas(line_pair) Record {
    std::atomic<Value> word{answered};
  };

 public:
  static constexpr bool bounded = false;

  explicit FlatCombining(const Plan& plan) : records_(plan.threads + 1) {}

  class Port {
   public:
    Port(FlatCombining& queue, std::size_t thread) : queue_(queue), word_(queue.records_[thread].word) {}

    bool push(Value value) {
      ask(value);
      return true;
    }

    bool pop(Value& value) {
      value = ask(wants_pop);
      return value != 0;
    }

   private:
    Value ask(Value request) {
      word_.store(request, std::memory_order_release);  // pairs with combine
      Value answer = 0;
      spin_until([&] {
        if (word_.load(std::memory_order_relaxed) == request) queue_.combine();
        answer = word_.load(std::memory_order_acquire);
        return answer != request;
      });
      return answer & ~answered;
    }

    FlatCombining& queue_;
    std::atomic<Value>& word_;
  };

 private:
  void combine() {
    const std::unique_lock guard(lock_, std::try_to_lock);
    if (!guard) return;
    for (Record& record : records_) {
      const Value request = record.word.load(std::memory_order_acquire);
      if ((request & answered) != 0) continue;
      Value answer = answered;
      if (request != wants_pop) {
        elements_.push_back(request);
      } else if (!elements_.empty()) {
        answer |= elements_.front();
        elements_.pop_front();
      }
      record.word.store(answer, std::memory_order_release);  // pairs with ask
    }
  }

  std::vector<Record> records_;
  alignas(line_pair) TestAndTestAndSetLock lock_;
  alignas(line_pair) std::deque<Value> elements_;
};

}  // namespace fairlane::queues::bench
