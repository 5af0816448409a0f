#include "server/runtime/ingress/engine.hpp"

#include <array>

#include <fairlane/queues/bounded_queue.hpp>
#include <fairlane/queues/helper_queue.hpp>
#include <fairlane/queues/helper_thread.hpp>
#include <fairlane/queues/hybrid_queue.hpp>
#include <fairlane/queues/k_fifo_queue.hpp>
#include <fairlane/queues/lane_queue.hpp>
#include <fairlane/queues/michael_scott_queue.hpp>
#include <fairlane/queues/sequential_queue.hpp>
#include <fairlane/queues/spin_queue.hpp>
#include <fairlane/queues/ticket_channel.hpp>
#include <fairlane/queues/valois_array_queue.hpp>
#include <fairlane/queues/valois_queue.hpp>

namespace fairlane::runtime {
namespace {

using namespace queues;

// Unbounded algorithms need no limit of their own: each call bounds its unanswered commands.
constexpr Capacity ingress_capacity{1024};

struct NoHelper {
  template <class Q>
  explicit NoHelper(Q&) {}
};

template <class Q, class Helper = NoHelper>
class IngressQueueOf final : public IngressQueue {
 public:
  template <class... Arguments>
  explicit IngressQueueOf(Arguments... arguments) : queue_(arguments...) {}

  std::unique_ptr<Handle> attach() override { return std::make_unique<Attached>(queue_); }

 private:
  struct Attached final : Handle {
    explicit Attached(Q& queue) : handle(queue.attach()) {}

    // A failed push leaves the command intact.
    bool try_push(CommandPtr& command) override {
      return handle.try_push(std::move(command)) == PushOutcome::stored;
    }
    CommandPtr pop() override { return handle.try_pop().value_or(nullptr); }

    typename Q::Handle handle;
  };

  Q queue_;
  Helper helper_{queue_};
};

template <class Q>
std::unique_ptr<IngressQueue> unbounded(std::size_t handles) {
  return std::make_unique<IngressQueueOf<Q>>(MaxThreads{handles});
}

template <class Q>
std::unique_ptr<IngressQueue> bounded(std::size_t handles) {
  return std::make_unique<IngressQueueOf<Q>>(ingress_capacity, MaxThreads{handles});
}

template <class Q>
std::unique_ptr<IngressQueue> helped(std::size_t handles) {
  return std::make_unique<IngressQueueOf<Q, HelperThread<Q>>>(MaxThreads{handles});
}

template <Balancer balancer>
std::unique_ptr<IngressQueue> k_fifo(std::size_t handles) {
  constexpr std::size_t partials = 4;
  return std::make_unique<IngressQueueOf<KFifoQueue<CommandPtr>>>(
      MaxThreads{handles},
      KFifoOptions{.balancer = balancer, .partials = partials, .max_partials = partials});
}

// A shard sleeps after a pop that finds nothing. So every algorithm here must guarantee that a pop does not
// report an empty queue while the command of a completed push is still in it.
constexpr auto all_engines = std::to_array<Engine>({
    {"lanes", false, unbounded<LaneQueue<CommandPtr>>},
    {"sequential", false, helped<SequentialQueue<CommandPtr>>},
    {"k_fifo", false, k_fifo<Balancer::perfect>},
    {"k_fifo_random", false, k_fifo<Balancer::random>},
    {"k_fifo_d_random", false, k_fifo<Balancer::d_random>},
    {"bounded", true, bounded<BoundedQueue<CommandPtr>>},
    {"helper", true, helped<HelperQueue<CommandPtr>>},
    {"hybrid", true, bounded<HybridQueue<CommandPtr>>},
    {"michael_scott", true, unbounded<MichaelScottQueue<CommandPtr>>},
    {"spin", true, bounded<SpinQueue<CommandPtr>>},
    {"ticket", true, bounded<TicketChannel<CommandPtr>>},
    {"valois", true, unbounded<ValoisQueue<CommandPtr>>},
    {"valois_array", true, bounded<ValoisArrayQueue<CommandPtr>>},
});
static_assert(all_engines.size() <= max_engines && all_engines[lanes_engine].name == "lanes");

bool fits(const Engine& engine, model::Ordering ordering) {
  return ordering == model::Ordering::relaxed || (ordering == model::Ordering::fifo && engine.linearizable);
}

}  // namespace

std::span<const Engine> engines() { return all_engines; }

std::string_view default_engine(model::Ordering ordering) {
  if (ordering == model::Ordering::per_source) return "";
  return ordering == model::Ordering::fifo ? "bounded" : "k_fifo";
}

std::optional<std::size_t> find_engine(model::Ordering ordering, std::string_view name) {
  if (ordering == model::Ordering::per_source && name.empty()) return lanes_engine;
  for (std::size_t index = 0; index < all_engines.size(); ++index) {
    if (all_engines[index].name == name && fits(all_engines[index], ordering)) return index;
  }
  return std::nullopt;
}

std::string list_engines(model::Ordering ordering) {
  std::string names;
  for (const Engine& engine : all_engines) {
    if (fits(engine, ordering)) names.append(names.empty() ? "" : ", ").append(engine.name);
  }
  return names;
}

}  // namespace fairlane::runtime
