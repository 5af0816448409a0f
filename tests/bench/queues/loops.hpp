// The measured loops, one for each kind of workload, compiled for each queue with its operations inlined.
//
// An adapter is built from the Plan and has `static constexpr bool bounded`, and a `Port` for each thread:
//   Port(Adapter&, std::size_t thread);  bool push(Value);  bool pop(Value&);
// If push and pop wait inside the queue, the port also has a try_pop that does not. A port that has
// end_batch() gets that call between batches.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <stdexcept>
#include <type_traits>
#include <utility>

#include <fairlane/queues/queue.hpp>

#include "tests/bench/queues/contender.hpp"
#include "tests/bench/queues/worker.hpp"

namespace fairlane::queues::bench {

// Each loop costs compile time, so a queue gets only those that its experiments need.
enum class Loops { stream, stream_and_mix, all };

template <class Adapter, Loops loops>
class Driver final : public Instance {
  using Port = typename Adapter::Port;
  static constexpr bool waits = requires(Port port, Value value) { port.try_pop(value); };

 public:
  template <class... Arguments>
  explicit Driver(const Arguments&... arguments) : adapter_(arguments...) {}

  static std::unique_ptr<Instance> make(const Plan& plan) { return std::make_unique<Driver>(plan); }

  void work(Worker& worker) override {
    const Plan& plan = worker.stage.plan;
    if (plan.workload == Workload::stream) {
      return worker.index < plan.producers ? produce(worker) : consume(worker);
    }
    if constexpr (loops != Loops::stream) {
      if (plan.workload == Workload::alternate || (plan.workload == Workload::random && !waits)) {
        return mix(worker);
      }
    }
    if constexpr (loops == Loops::all && !waits) return explore(worker);
    throw std::logic_error("this queue has no loop for the workload");
  }

  void prefill(Worker& worker) override {
    Port port(adapter_, worker.index);
    while (worker.pushed.count < worker.stage.plan.prefill) {
      const Value value = make_value(worker.index, worker.pushed.count);
      push(port, worker, value);
      worker.pushed.add(value);
      if (worker.stage.plan.think == Think::trace) worker.think(Action::push, value);
    }
  }

  void drain(Worker& worker) override {
    Port port(adapter_, worker.index);
    Value value = 0;
    if constexpr (waits) {
      while (port.try_pop(value)) worker.receipts.add(value);
    } else {
      while (port.pop(value)) worker.receipts.add(value);
    }
  }

 private:
  static void push(Port& port, Worker& worker, Value value) {
    while (!port.push(value)) worker.back_off(value);
  }

  static void end_batch(Port& port) {
    if constexpr (requires { port.end_batch(); }) port.end_batch();
  }

  [[gnu::noinline]] void dismiss_consumers(Port& port, Worker& worker) {
    const Plan& plan = worker.stage.plan;
    for (std::size_t i = plan.producers; i < plan.threads; ++i) push(port, worker, farewell);
  }

  [[gnu::flatten, gnu::noinline]] void produce(Worker& worker) {
    Stage& stage = worker.stage;
    Port port(adapter_, worker.index);
    const bool thinks = stage.plan.think != Think::nothing;
    Tally pushed;
    Value value = make_value(worker.index, 0);
    while (pushed.count < stage.plan.quota && !stage.stopped()) {
      if constexpr (!Adapter::bounded) worker.await_room();
      const std::uint64_t end = std::min(pushed.count + batch, stage.plan.quota);
      for (; pushed.count < end && !stage.stopped(); value += most_threads) {
        push(port, worker, value);
        pushed.add(value);
        if (thinks) [[unlikely]] {
          worker.think(Action::push, value);
        }
      }
      end_batch(port);
    }
    worker.pushed = pushed;
    [[maybe_unused]] const bool last = stage.producing.fetch_sub(1) == 1;
    if constexpr (waits) {
      if (last) dismiss_consumers(port, worker);
    }
  }

  [[gnu::flatten, gnu::noinline]] void consume(Worker& worker) {
    Stage& stage = worker.stage;
    Port port(adapter_, worker.index);
    const bool thinks = stage.plan.think != Think::nothing;
    Receipts receipts = worker.receipts;
    for (bool last_look = false;;) {
      Value value = 0;
      if (!port.pop(value)) [[unlikely]] {
        if (last_look) break;
        last_look = stage.producing.load() == 0;
        worker.back_off(receipts.tally.count);
        continue;
      }
      if (waits && value == farewell) break;
      receipts.add(value);
      if (thinks) [[unlikely]] {
        worker.think(Action::pop, value);
      }
      if (receipts.tally.count % batch == 0) [[unlikely]] {
        stage.consumed.fetch_add(batch, std::memory_order_relaxed);
        end_batch(port);
      }
    }
    worker.receipts = receipts;
  }

  [[gnu::flatten, gnu::noinline]] void mix(Worker& worker) {
    Stage& stage = worker.stage;
    const Plan plan = stage.plan;
    Port port(adapter_, worker.index);
    const bool alternates = plan.workload == Workload::alternate;
    Random coin(worker.index);
    Tally pushed;
    Receipts receipts = worker.receipts;
    while (!stage.stopped()) {
      const bool pushes =
          alternates ? pushed.count == receipts.tally.count : coin.below(100) < plan.push_percent;
      if (pushes && pushed.count == plan.quota) break;
      Value value = make_value(worker.index, pushed.count);
      if (!(pushes ? port.push(value) : port.pop(value))) {
        if (alternates) worker.back_off(pushed.count + receipts.tally.count);
        continue;
      }
      if (pushes) {
        pushed.add(value);
        if (plan.sample_memory && pushed.count % batch == 0) stage.consumed.fetch_add(batch);
      } else {
        receipts.add(value);
      }
      if (plan.think != Think::nothing) worker.think(pushes ? Action::push : Action::pop, value);
    }
    worker.pushed = pushed;
    worker.receipts = receipts;
  }

  // Node n has edges to 2n + 1, 2n + 2 and one node at random, so all are reachable and most are reached
  // twice.
  [[gnu::noinline]] void explore(Worker& worker) {
    Stage& stage = worker.stage;
    Port port(adapter_, worker.index);
    const std::size_t nodes = stage.visited.size();
    const auto visit = [&](std::uint64_t node) {
      if (node >= nodes || stage.visited[node].exchange(true, std::memory_order_relaxed)) return;
      const Value value = make_value(worker.index, node);
      push(port, worker, value);
      worker.pushed.add(value);
    };

    visit(0);
    Tally& popped = worker.receipts.tally;
    for (std::uint64_t reported = 0; !stage.stopped();) {
      if (Value value = 0; port.pop(value)) {
        popped.add(value);
        const std::uint64_t node = serial_of(value);
        for (const std::uint64_t next : {2 * node + 1, 2 * node + 2, scramble(node) % nodes}) visit(next);
      } else {
        const std::uint64_t news = popped.count - std::exchange(reported, popped.count);
        if (stage.consumed.fetch_add(news) + news >= nodes) return;
        worker.back_off(popped.count);
      }
    }
  }

  Adapter adapter_;
};

template <class Adapter, Loops loops = Loops::stream>
Contender contender(Origin origin, Label label) {
  Contender made{std::move(label), origin, &Driver<Adapter, loops>::make};
  if constexpr (requires { Adapter::fixed_capacity; }) made.fixed_capacity = Adapter::fixed_capacity;
  return made;
}

// For a queue that keeps nothing for each thread, so that the adapter itself can push and pop.
template <class Adapter>
struct PlainPort {
  PlainPort(Adapter& adapter, std::size_t) : queue(adapter) {}
  bool push(Value value) { return queue.push(value); }
  bool pop(Value& value) { return queue.pop(value); }

  Adapter& queue;
};

inline bool unwrap(const std::optional<Value>& popped, Value& value) {
  if (popped) value = *popped;
  return popped.has_value();
}

// Adapts a queue with the library's interface, through try_push and try_pop.
template <class Q>
struct Trying {
  static constexpr bool bounded = std::is_constructible_v<Q, Capacity, MaxThreads>;

  explicit Trying(const Plan& plan) requires bounded
      : queue(Capacity{plan.capacity}, MaxThreads{plan.threads}) {}
  explicit Trying(const Plan& plan) requires(!bounded) : queue(MaxThreads{plan.threads}) {}
  template <class... Arguments>
  explicit Trying(std::in_place_t, Arguments... arguments) : queue(arguments...) {}

  struct Port {
    Port(Trying& adapter, std::size_t) : handle(adapter.queue.attach()) {}

    bool push(Value value) { return handle.try_push(Value{value}) == PushOutcome::stored; }

    bool pop(Value& value) { return unwrap(handle.try_pop(), value); }

    typename Q::Handle handle;
  };

  Q queue;
};

}  // namespace fairlane::queues::bench
