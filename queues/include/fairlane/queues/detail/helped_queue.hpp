#pragma once

#include <atomic>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/merged_lanes.hpp>
#include <fairlane/queues/detail/poller.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/detail/sleeper.hpp>
#include <fairlane/queues/helper_thread.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues::detail {

enum class PushReturns { once_merged, at_once };

// All of HelperQueue and SequentialQueue, which differ in whether a push waits for its merge.
//
// A push takes effect when its node is linked. Requests at the head are decided one at a time, by replacing
// `verdict_`, which names the request and so never repeats. A helper first settles the verdict that it
// replaces: it delivers the answer and then, for a pop, moves the head. Both are compare-and-swaps that fail
// if it comes late. The reasoning needs one order of all operations, hence the default seq_cst.
template <class T, Platform P, PushReturns push_returns>
class HelpedQueue {
  template <class U>
  using Atomic = typename P::template Atomic<U>;
  using Lanes = MergedLanes<T, P>;
  using Node = typename Lanes::Node;
  using Word = std::uint64_t;

  static constexpr bool pushes_wait = push_returns == PushReturns::once_merged;

  // A request is [44 bits of serial | question]. Its answer is [node | shown | 00], or zero for "empty".
  enum Question : Word { pop = 1, peek_at = 2, look = 3 };
  static constexpr Word question_mask = 3;
  static constexpr Word shown = 4;  // the element stays in the queue
  static constexpr Word serial_step = 4;
  static constexpr Word request_mask = (Word{1} << 46) - 1;

  // A verdict is [request | 16 bits of seat | found | phase], and the head is [node | phase]. Each pop flips
  // the head's phase, which tells whether the verdict's pop has moved it yet.
  static constexpr Word phase = 1;
  static constexpr Word found = 2;
  static constexpr int seat_shift = 2;
  static constexpr int request_shift = 18;

  struct Worker {
    alignas(no_false_sharing) typename Lanes::Lane lane;
    alignas(no_false_sharing) Atomic<Word> request{0};
    alignas(no_false_sharing) Sleeper<P> sleeper;
    // Starting just short of the wrap-around makes it an everyday path.
    alignas(no_false_sharing) Word serial = request_mask + 1 - 3 * serial_step;
    Poller<P> poller;
    Atomic<std::uint32_t> peeks_ended{0};
    typename Lanes::Retired retired;
  };

  struct Post {
    bool covers(Duty wanted) const noexcept { return (duty.load() & bits(wanted)) == bits(wanted); }

    // Workers read this line with every request, so it changes only when the helper sleeps or leaves.
    alignas(no_false_sharing) Atomic<std::uint8_t> duty{0};  // while it runs
    Atomic<bool> stopped{false};
    Sleeper<P> sleeper;

    alignas(no_false_sharing) Atomic<Word> busy_rounds{0};
    Word settled = 0;  // the last verdict that this helper knows to be settled
    std::size_t next_lane = 0;
  };

 public:
  class Handle {
   public:
    // Always `stored`. If a chunk cannot be allocated it throws, and `value` is intact.
    PushOutcome try_push(T&& value) {
      auto& lane = worker_->lane;
      Lanes::push(lane, value, pushes_wait ? std::memory_order_seq_cst : std::memory_order_release);
      if constexpr (pushes_wait) {
        const Node* end = lane.vacant;
        queue_->await(*worker_, Duty::pushes, [&] { return lane.unmerged.load() == end; });
      }
      return PushOutcome::stored;
    }

    [[nodiscard]] std::optional<T> try_pop() noexcept {
      Node* node = node_of(queue_->ask(*worker_, pop));
      if (node == nullptr) return std::nullopt;
      queue_->outwait_peeks(node);
      std::optional<T> taken = node->cell.take();
      queue_->lanes_.vacate(node, worker_->retired);
      return taken;
    }

    // What `read` makes of the front element, which stays in the queue. Other peeks may read it at the same
    // time, and a pop that gets it waits, so `read` should be short. It may throw, but not use this queue.
    template <std::invocable<const T&> Read>
    [[nodiscard]] auto peek(Read&& read)
        -> std::optional<std::remove_cvref_t<std::invoke_result_t<Read, const T&>>> {
      queue_->peekers_.fetch_add(1);
      const std::unique_ptr<Handle, EndPeek> peeking(this);
      const Node* node = node_of(queue_->ask(*worker_, peek_at));
      if (node == nullptr) return std::nullopt;
      return std::make_optional(std::invoke(std::forward<Read>(read), node->cell.value));
    }

    // A copy of the front element.
    [[nodiscard]] std::optional<T> peek() requires std::copy_constructible<T> {
      return peek(std::identity());
    }

    [[nodiscard]] bool was_empty() noexcept { return queue_->ask(*worker_, look) == 0; }

   private:
    friend HelpedQueue;
    explicit Handle(HelpedQueue& queue) : queue_(&queue), worker_(queue.workers_.take()) {}

    struct EndPeek {
      void operator()(Handle* handle) const noexcept { handle->queue_->end_peek(*handle->worker_); }
    };

    HelpedQueue* queue_;
    typename Seats<Worker, P>::Seat worker_;
  };

  class Helper {
   public:
    // Answers requests until stop(). One thread at a time.
    void run() noexcept { queue_->help(*post_, duty_); }

    // Does not wait for run() to return. Requests that are still open are left to other helpers.
    void stop() noexcept {
      post_->stopped.store(true);
      post_->sleeper.wake();
    }

   private:
    friend HelpedQueue;
    Helper(HelpedQueue& queue, Duty duty) : queue_(&queue), post_(queue.posts_.take()), duty_(duty) {
      post_->stopped.store(false);
    }

    HelpedQueue* queue_;
    typename Seats<Post, P>::Seat post_;
    Duty duty_;
  };

  HelpedQueue(MaxThreads max_threads, Patience patience) : workers_(max_threads), patience_(patience) {}
  HelpedQueue(const HelpedQueue&) = delete;
  HelpedQueue& operator=(const HelpedQueue&) = delete;

  ~HelpedQueue() {
    while (merge_a_run_of_each_lane(lanes_.hazards(0))) {
    }
    lanes_.clear(node_of(head_.load()));
    for (std::size_t i = 0; i < workers_.used(); ++i) Lanes::close(workers_[i].lane);
  }

  // Lock-free. Throws TooManyThreads.
  [[nodiscard]] Handle attach() { return Handle(*this); }

  Helper make_helper(Duty duty) {
    if (duty != Duty::pushes && duty != Duty::pops && duty != Duty::both) {
      throw std::invalid_argument("a helper's Duty must be pushes, pops or both");
    }
    try {
      return Helper(*this, duty);
    } catch (const TooManyThreads&) {
      throw std::length_error("a queue takes at most " + std::to_string(max_helpers) + " helpers at a time");
    }
  }

 private:
  using Hazards = typename Lanes::Hazards;

  static std::uint8_t bits(Duty duty) noexcept { return static_cast<std::uint8_t>(duty); }
  static bool is_open(Word request) noexcept { return (request & question_mask) != 0; }
  static Word word_of(const Node* node) noexcept { return reinterpret_cast<std::uintptr_t>(node); }
  static Node* node_of(Word word) noexcept {
    return reinterpret_cast<Node*>(word & ~Word{7});  // NOLINT(performance-no-int-to-ptr): it carries tags
  }

  // The workers' side.

  Word ask(Worker& own, Question question) noexcept {
    own.serial = (own.serial + serial_step) & request_mask;
    own.request.store(own.serial | question);
    Word answer = 0;
    await(own, Duty::pops, [&] { return !is_open(answer = own.request.load()); });
    return answer;
  }

  template <class Answered>
  void await(Worker& own, Duty duty, Answered answered) noexcept {
    wake_one_helper(duty);
    if (own.poller.poll(patience_, 1, answered)) return;
    // Every helper makes a whole round after this, so any one that runs answers and wakes this worker.
    const auto wake_all_helpers = [&] {
      for (std::size_t i = 0; i < posts_.used(); ++i) {
        if (posts_[i].covers(duty)) posts_[i].sleeper.wake();
      }
      return answered();
    };
    while (!answered()) own.sleeper.sleep_unless(wake_all_helpers);
  }

  // Only if none is awake, which lets backups sleep.
  void wake_one_helper(Duty duty) noexcept {
    Post* earliest = nullptr;
    for (std::size_t i = posts_.used(); i-- > 0;) {
      if (!posts_[i].covers(duty)) continue;
      if (!posts_[i].sleeper.asleep()) return;
      earliest = &posts_[i];
    }
    if (earliest != nullptr) earliest->sleeper.wake();
  }

  // Every peek at this node got its answer before the pop was decided, and keeps it until it has ended.
  void outwait_peeks(const Node* node) noexcept {
    if (peekers_.load() == 0) return;
    for (std::size_t i = 0; i < workers_.used(); ++i) {
      Worker& peeker = workers_[i];
      const auto is_reading = [&] { return peeker.request.load() == (word_of(node) | shown); };
      while (is_reading()) {
        const std::uint32_t ended = peeker.peeks_ended.load();
        if (is_reading()) P::park(peeker.peeks_ended, ended);
      }
    }
  }

  void end_peek(Worker& own) noexcept {
    own.request.store(0);
    own.peeks_ended.fetch_add(1);
    P::unpark_all(own.peeks_ended);
    peekers_.fetch_sub(1);
  }

  // The helpers' side.

  void help(Post& own, Duty duty) noexcept {
    constexpr Word rounds_between_checks = 16;
    own.duty.store(bits(duty));
    Poller<P> poller;
    const auto had_work = [&] { return own.stopped.load() || make_round(own, duty); };
    Word rounds = 0;
    Word earlier_rounds = busy_rounds_before(own, duty);
    while (!own.stopped.load()) {
      const std::size_t loads_in_a_round = 2 + 3 * workers_.used();
      if (poller.poll(patience_, loads_in_a_round, had_work)) {
        own.busy_rounds.store(++rounds, std::memory_order_relaxed);
        if (rounds % rounds_between_checks != 0 || earlier_rounds == busy_rounds_before(own, duty)) continue;
      }
      own.sleeper.sleep_unless([&] {
        make_round(own, duty);
        return own.stopped.load();
      });
      earlier_rounds = busy_rounds_before(own, duty);
    }
    own.duty.store(0);
  }

  // Changes while a helper in an earlier post does all of this duty.
  Word busy_rounds_before(const Post& own, Duty duty) noexcept {
    Word sum = 0;
    for (std::size_t i = 0; i < posts_.index_of(own); ++i) {
      if (posts_[i].covers(duty)) sum += posts_[i].busy_rounds.load(std::memory_order_relaxed);
    }
    return sum;
  }

  // Tells whether there was a request.
  bool make_round(Post& own, Duty duty) noexcept {
    Hazards& hazards = lanes_.hazards(posts_.index_of(own));
    bool busy = false;
    for (std::size_t i = 0, seats = workers_.used(); i < seats; ++i) {
      Worker& worker = workers_[i];
      if (duty != Duty::pops) busy |= lanes_.merge(worker.lane, hazards);
      if (const Word request = duty != Duty::pushes ? worker.request.load() : 0; is_open(request)) {
        busy = true;
        answer(worker, request, own, hazards);
        if constexpr (!pushes_wait) {
          if (++own.next_lane >= seats) own.next_lane = 0;
          lanes_.merge(workers_[own.next_lane].lane, hazards);
        }
      }
      // Also if another helper gave the answer, for that one may have stopped since.
      worker.sleeper.wake_if(
          [&] { return !is_open(worker.request.load()) && (!pushes_wait || Lanes::is_merged(worker.lane)); });
    }
    return busy;
  }

  void answer(Worker& worker, Word request, Post& own, Hazards& hazards) noexcept {
    for (;;) {
      Word previous = verdict_.load();
      const Word head = head_.load();
      hazards.head.store(node_of(head));
      if (head_.load() != head) continue;
      if (previous != own.settled) {
        if (verdict_.load() == previous) settle(previous, head, own, hazards);
        continue;
      }
      if (worker.request.load() != request) return;
      if constexpr (!pushes_wait) {
        if (lanes_.merge(worker.lane, hazards)) continue;
        if (node_of(head)->next.load() == nullptr && merge_a_run_of_each_lane(hazards)) continue;
      }
      const Word verdict = request << request_shift | Word{workers_.index_of(worker)} << seat_shift |
                           (node_of(head)->next.load() != nullptr ? found : 0) | (head & phase);
      if (verdict_.compare_exchange_strong(previous, verdict)) return settle(verdict, head, own, hazards);
    }
  }

  // `head` is protected, and was the head at some time while `verdict` stood.
  void settle(Word verdict, Word head, Post& own, Hazards& hazards) noexcept {
    own.settled = verdict;
    if ((head & phase) != (verdict & phase)) return;
    Word request = verdict >> request_shift;
    const Word question = request & question_mask;
    const Word front = (verdict & found) != 0 ? word_of(node_of(head)->next.load()) : 0;
    const Word reply = front == 0 || question == pop ? front : question == peek_at ? front | shown : shown;
    workers_[static_cast<std::uint16_t>(verdict >> seat_shift)].request.compare_exchange_strong(request,
                                                                                                reply);
    if (front == 0 || question != pop) return;
    if (head_.compare_exchange_strong(head, front | (~head & phase))) {
      lanes_.pass(node_of(head), hazards.retired);
    }
  }

  // Only `false` shows that the lanes were empty: a run may be one that a stopped helper had linked, and that
  // has been popped since.
  bool merge_a_run_of_each_lane(Hazards& hazards) noexcept {
    bool any = false;
    for (std::size_t i = 0; i < workers_.used(); ++i) any |= lanes_.merge(workers_[i].lane, hazards);
    return any;
  }

  Seats<Worker, P> workers_;
  Seats<Post, P> posts_{MaxThreads{max_helpers}};
  const Patience patience_;
  Lanes lanes_;
  alignas(no_false_sharing) Atomic<Word> verdict_{0};
  Atomic<Word> head_{word_of(lanes_.origin())};  // the node before the front element
  alignas(no_false_sharing) Atomic<std::size_t> peekers_{0};
};

}  // namespace fairlane::queues::detail
