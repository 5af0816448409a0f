// MichaelScottQueue: many producers, many consumers, unbounded. After Michael and Scott, "Simple, Fast, and
// Practical Non-Blocking and Blocking Concurrent Queue Algorithms", with hazard pointers.
//
// Consistency  Linearizable, the answer empty included.
// Progress     Lock-free as far as the allocator is: a push calls it once, and a pop or the end of a handle
//              may free. One thread may starve.
// Memory       A node of 16 bytes plus the element for each element, and 128 bytes for each thread. Popped
//              nodes go back to the allocator in batches of about 4 KiB (1 to 128 nodes). However long any
//              thread stalls, a handle holds back at most a batch and four nodes for each thread. A handle
//              that ends frees all it holds, except nodes that an operation is using just then; the next
//              batch of any handle, or the next handle to end, takes those along.
// Do not use   where nothing else slows the producers down, as try_push never answers `full`, or where the
//              allocator must not be called.
//
// It departs from the paper in two ways.
// - Hazard pointers replace counted pointers and the free list, so memory is returned and no counter wraps.
// - A pop takes the element after it has swung the head, not before, so that elements need not be copyable.
#pragma once

#include <optional>

#include <fairlane/queues/detail/hazards.hpp>
#include <fairlane/queues/detail/michael_scott_list.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

template <Element T, Platform P = StdPlatform>
class MichaelScottQueue {
  using List = detail::MichaelScottList<T, P>;
  using Hazards = detail::Hazards<typename List::Node, P>;

  static constexpr auto always = [](detail::Nothing) { return true; };

 public:
  using value_type = T;

  class Handle {
   public:
    // Always `stored`. Throws std::bad_alloc.
    PushOutcome try_push(T&& value) {
      list_->push_if(guard_, List::make_node(value), always);
      return PushOutcome::stored;
    }

    [[nodiscard]] std::optional<T> try_pop() noexcept { return list_->pop_if(guard_, always); }
    [[nodiscard]] bool was_empty() noexcept { return list_->label_if_empty(guard_).has_value(); }

   private:
    friend MichaelScottQueue;
    explicit Handle(MichaelScottQueue& queue) : list_(&queue.list_), guard_(queue.hazards_) {}

    List* list_;
    typename Hazards::Guard guard_;
  };

  explicit MichaelScottQueue(MaxThreads max_threads = {}) : hazards_(max_threads) {}

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

 private:
  List list_;
  Hazards hazards_;
};

}  // namespace fairlane::queues
