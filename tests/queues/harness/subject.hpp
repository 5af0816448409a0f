// A queue under test with its type erased, so that the suite is compiled once however many queues there are.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <ostream>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

#include "tests/queues/harness/history.hpp"
#include "tests/queues/harness/simulated_platform.hpp"
#include "tests/queues/harness/tracked.hpp"

namespace fairlane::queues::harness {

class AnyHandle {
 public:
  virtual ~AnyHandle() = default;
  virtual PushOutcome try_push(int value) = 0;
  virtual std::optional<int> try_pop() = 0;
  virtual bool was_empty() = 0;
  // Only if the subject `peeks`.
  virtual std::optional<int> peek() { return std::nullopt; }
  // Move-assigns `other`, which is of the same queue, to this handle.
  virtual void take_over(AnyHandle& other) = 0;
};

class AnyQueue {
 public:
  virtual ~AnyQueue() = default;
  virtual std::unique_ptr<AnyHandle> attach() = 0;
  // Loops that a simulation must run beside the workers, until it dismisses them. A queue for real threads
  // starts its own.
  virtual std::vector<std::function<void()>> helpers() { return {}; }
  virtual void dismiss_helpers() {}
};

// What a queue's header promises. The suite holds it to exactly that.
struct Claims {
  Consistency consistency = Consistency::linearizable;
  bool lock_free = false;
  bool single_consumer = false;
  bool fresh_empty = true;  // "empty" never overlooks a push that had returned
  // While another thread is inside an operation, try_pop and was_empty may find nothing though there is
  // something. `full` must still be true: a push that cannot tell answers `busy`.
  bool empty_when_busy = false;
  Deviation k = 0;
};

struct Subject {
  using Factory = std::unique_ptr<AnyQueue> (*)(Capacity, MaxThreads);

  std::string name;
  Claims claims;
  bool bounded;
  Factory make;            // for real threads
  Factory make_simulated;  // for simulate()
  bool peeks = false;
  std::uint64_t variants = 1;  // of its queue in the suite, which share out the seeds of an exploration

  friend std::ostream& operator<<(std::ostream& out, const Subject& subject) { return out << subject.name; }
};

template <class Q>
inline constexpr bool is_bounded = std::is_constructible_v<Q, Capacity, MaxThreads>;

struct ValueOf {
  template <class T>
  int operator()(const T& element) const noexcept {
    return element.value();
  }
};

template <class Q>
inline constexpr bool can_peek = requires(typename Q::Handle handle) {
  handle.peek(ValueOf{});
};

template <class Q>
inline constexpr bool needs_helpers = requires(Q queue) {
  queue.dismiss_helpers();
};

template <Queue Q>
class Erased final : public AnyQueue {
  class Handle final : public AnyHandle {
   public:
    explicit Handle(typename Q::Handle handle) : handle_(std::move(handle)) {}

    PushOutcome try_push(int value) override {
      typename Q::value_type element(value);
      const PushOutcome outcome = handle_.try_push(std::move(element));
      // NOLINTNEXTLINE(bugprone-use-after-move): a refused element must be intact.
      if (outcome != PushOutcome::stored && element.value() != value) Ledger::count_misuse();
      return outcome;
    }

    std::optional<int> try_pop() override {
      const auto element = handle_.try_pop();
      return element ? std::optional(element->value()) : std::nullopt;
    }

    bool was_empty() override { return handle_.was_empty(); }

    std::optional<int> peek() override {
      if constexpr (can_peek<Q>) return handle_.peek(ValueOf{});
      return std::nullopt;
    }

    void take_over(AnyHandle& other) override { handle_ = std::move(static_cast<Handle&>(other).handle_); }

   private:
    typename Q::Handle handle_;
  };

 public:
  template <class... Limits>
  explicit Erased(Limits... limits) : queue_(limits...) {}

  static std::unique_ptr<AnyQueue> make(Capacity capacity, MaxThreads max_threads) {
    if constexpr (is_bounded<Q>) {
      return std::make_unique<Erased>(capacity, max_threads);
    } else {
      return std::make_unique<Erased>(max_threads);
    }
  }

  std::unique_ptr<AnyHandle> attach() override { return std::make_unique<Handle>(queue_.attach()); }

  std::vector<std::function<void()>> helpers() override {
    if constexpr (needs_helpers<Q>) return queue_.helpers();
    return {};
  }

  void dismiss_helpers() override {
    if constexpr (needs_helpers<Q>) queue_.dismiss_helpers();
  }

 private:
  Q queue_;
};

// Q<T, Platform> is constructed from (Capacity, MaxThreads) if it is bounded, and from (MaxThreads) if not.
template <template <class, class> class Q, class T = Tracked<>>
Subject subject(std::string name, Claims claims) {
  return {std::move(name),
          claims,
          is_bounded<Q<T, StdPlatform>>,
          &Erased<Q<T, StdPlatform>>::make,
          &Erased<Q<T, SimulatedPlatform>>::make,
          can_peek<Q<T, StdPlatform>>};
}

inline bool is_linearizable_for_all(const Subject& subject) {
  return subject.claims.consistency == Consistency::linearizable && !subject.claims.single_consumer;
}

// Every queue of the library, or those that `wanted` picks.
std::vector<Subject> subjects(bool (*wanted)(const Subject&) = nullptr);

}  // namespace fairlane::queues::harness
