// A fortified longjmp refuses to change stacks.
#undef _FORTIFY_SOURCE

#include "tests/queues/harness/scheduler.hpp"

#include <ucontext.h>

#include <algorithm>
#include <array>
#include <csetjmp>
#include <memory>
#include <random>
#include <utility>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace fairlane::queues::harness {
namespace {

// Far more steps than any scenario needs. Threads that use them up are waiting for one that does not run.
constexpr std::uint64_t step_budget = 20'000;

using Stack = std::array<char, 128 * 1024>;

// Kept between simulations, because mapping them anew would take longer than most simulations do.
Stack& stack_for(std::size_t thread) {
  static std::vector<std::unique_ptr<Stack>> stacks;
  while (stacks.size() <= thread) stacks.push_back(std::make_unique<Stack>());
  return *stacks[thread];
}

#ifdef __SANITIZE_ADDRESS__
// AddressSanitizer takes a longjmp that it sees for the end of the frames, and spends a system call on it.
using Place = std::array<void*, 5>;
#define FAIRLANE_MARK(place) __builtin_setjmp((place).data())
[[gnu::noipa, gnu::no_sanitize_address]] void jump_to(Place& place) { __builtin_longjmp(place.data(), 1); }
void forget_frames(Stack& stack) { __asan_unpoison_memory_region(stack.data(), stack.size()); }
#else
using Place = std::jmp_buf;
#define FAIRLANE_MARK(place) _setjmp(place)
void jump_to(Place& place) { _longjmp(place, 1); }
void forget_frames(Stack&) {}
#endif

// A context starts a fiber. Later switches jump, because swapcontext makes a system call each time.
struct Fiber {
  ucontext_t context{};
  Place suspended_at{};
  bool started = false;
  const std::function<void()>* body = nullptr;
  Stack* stack = nullptr;
  std::uint64_t steps = 0;
  std::uint64_t nap_ends = 0;
  const void* parked_on = nullptr;
  bool frozen = false;
  bool finished = false;
};

class Simulation;
thread_local Simulation* active = nullptr;

// A uniform choice at every step would almost never leave one thread behind for whole operations of the
// others, which is what most faults of lock-free code need. So threads take naps, of a length that is uniform
// in its logarithm, and the seed also decides how often and up to how long.
class Simulation {
 public:
  Simulation(const Schedule& schedule, const std::vector<std::function<void()>>& threads)
      : random_(schedule.seed),
        freeze_(schedule.freeze),
        helpers_(schedule.helpers),
        steps_between_naps_(std::uint64_t{1} << draw(6)),
        nap_bits_(draw(4) == 0 ? 2 : 9),
        fibers_(threads.size()) {
    for (std::size_t i = 0; i < threads.size(); ++i) {
      Fiber& fiber = fibers_[i];
      fiber.body = &threads[i];
      fiber.stack = &stack_for(i);
      prepare(fiber);
    }
  }

  Ending run() {
    for (;;) {
      current_ = now_ < deadline_ ? pick() : nullptr;
      if (current_ != nullptr) {
        resume();
        continue;
      }
      const auto is_stuck = [](const Fiber& fiber) { return !fiber.finished && !fiber.frozen; };
      if (!freeze_ || !fibers_[freeze_->thread].frozen) {
        ending_.hung = std::any_of(fibers_.begin(), fibers_.end(), is_stuck);
        return ending_;
      }
      ending_.blocked = std::any_of(fibers_.begin(), fibers_.end() - static_cast<long>(helpers_), is_stuck);
      fibers_[freeze_->thread].frozen = false;
      deadline_ = now_ + step_budget;
    }
  }

  void step(bool must_nap) {
    ++now_;
    if (freeze_ && current_ == &fibers_[freeze_->thread] && current_->steps++ == freeze_->step) {
      ending_.froze = true;
      current_->frozen = !freeze_->at_most;
      current_->nap_ends = now_ + freeze_->at_most.value_or(0);
      suspend();
    } else if (must_nap || now_ >= deadline_ || draw(steps_between_naps_) == 0) {
      current_->nap_ends = now_ + (must_nap ? 1 : 0) + draw(std::uint64_t{1} << draw(nap_bits_));
      suspend();
    }
  }

  void park(const void* word) {
    current_->parked_on = word;
    suspend();
  }

  void unpark(const void* word) {
    for (Fiber& fiber : fibers_) {
      if (fiber.parked_on == word) fiber.parked_on = nullptr;
    }
  }

  std::uint64_t draw(std::uint64_t bound) {
    const std::uint64_t bits = random_();
    return (bound & (bound - 1)) == 0 ? bits & (bound - 1) : bits % bound;  // dividing is most of a step
  }

 private:
  static void prepare(Fiber& fiber) {
    forget_frames(*fiber.stack);
    getcontext(&fiber.context);
    fiber.context.uc_stack.ss_sp = fiber.stack->data();
    fiber.context.uc_stack.ss_size = fiber.stack->size();
    makecontext(&fiber.context, &enter, 0);
  }

  static void enter() {
    active->arrive_on_fiber();
    (*active->current_->body)();
    active->current_->finished = true;
    active->suspend();
  }

  // Any thread that is awake, or else the one whose nap ends first.
  Fiber* pick() {
    Fiber* best = nullptr;
    std::uint64_t ties = 0;
    const auto ready_at = [&](const Fiber& fiber) { return std::max(fiber.nap_ends, now_); };
    for (Fiber& fiber : fibers_) {
      if (fiber.finished || fiber.frozen || fiber.parked_on != nullptr) continue;
      if (best == nullptr || ready_at(fiber) < ready_at(*best)) {
        best = &fiber;
        ties = 1;
      } else if (ready_at(fiber) == ready_at(*best) && draw(++ties) == 0) {
        best = &fiber;
      }
    }
    return best;
  }

  void resume() {
    if (FAIRLANE_MARK(home_) == 0) {
      announce_switch(current_->stack->data(), current_->stack->size());
      if (std::exchange(current_->started, true)) jump_to(current_->suspended_at);
      setcontext(&current_->context);
    }
    confirm_switch(nullptr, nullptr);
  }

  void suspend() {
    if (FAIRLANE_MARK(current_->suspended_at) == 0) {
      announce_switch(home_stack_, home_stack_size_);
      jump_to(home_);
    }
    arrive_on_fiber();
  }

  void arrive_on_fiber() { confirm_switch(&home_stack_, &home_stack_size_); }

#ifdef __SANITIZE_ADDRESS__
  static void announce_switch(const void* to, std::size_t size) {
    __sanitizer_start_switch_fiber(nullptr, to, size);
  }
  static void confirm_switch(const void** from, std::size_t* size) {
    __sanitizer_finish_switch_fiber(nullptr, from, size);
  }
#else
  static void announce_switch(const void*, std::size_t) {}
  static void confirm_switch(const void**, std::size_t*) {}
#endif

  std::mt19937_64 random_;
  const std::optional<Freeze> freeze_;
  const std::size_t helpers_;
  const std::uint64_t steps_between_naps_;
  const std::uint64_t nap_bits_;
  std::vector<Fiber> fibers_;
  Fiber* current_ = nullptr;
  Place home_{};
  const void* home_stack_ = nullptr;
  std::size_t home_stack_size_ = 0;
  std::uint64_t now_ = 0;
  std::uint64_t deadline_ = step_budget;
  Ending ending_;
};

}  // namespace

Ending simulate(const Schedule& schedule, const std::vector<std::function<void()>>& threads) {
  Simulation simulation(schedule, threads);
  active = &simulation;
  const Ending ending = simulation.run();
  active = nullptr;
  return ending;
}

void step() {
  if (active != nullptr) active->step(false);
}

void yield_step() {
  if (active != nullptr) active->step(true);
}

bool fails_spuriously() { return active != nullptr && active->draw(8) == 0; }

void park_on(const void* word) {
  if (active != nullptr) active->park(word);
}

void unpark_from(const void* word) {
  if (active != nullptr) active->unpark(word);
}

}  // namespace fairlane::queues::harness
