// Other libraries' queues, each in every form that might be its fastest.
#include <algorithm>
#include <bit>
#include <deque>
#include <mutex>
#include <optional>
#include <vector>

#include <atomic_queue/atomic_queue.h>
#include <concurrentqueue/concurrentqueue.h>
#include <oneapi/tbb/concurrent_queue.h>
#include <boost/lockfree/queue.hpp>
#include <boost/lockfree/spsc_queue.hpp>
#include <xenium/michael_scott_queue.hpp>
#include <xenium/ramalhete_queue.hpp>
#include <xenium/reclamation/generic_epoch_based.hpp>
#include <xenium/vyukov_bounded_queue.hpp>

#include "tests/bench/queues/loops.hpp"

namespace fairlane::queues::bench {
namespace {

// For a queue whose own push and pop wait.
template <class Adapter>
struct WaitingPort : PlainPort<Adapter> {
  using PlainPort<Adapter>::PlainPort;
  bool try_pop(Value& value) { return this->queue.try_pop(value); }
};

enum class Calls { trying, waiting };

template <class Adapter, Calls calls>
using PortFor = std::conditional_t<calls == Calls::waiting, WaitingPort<Adapter>, PlainPort<Adapter>>;

template <std::size_t block_size>
struct BlockTraits : moodycamel::ConcurrentQueueDefaultTraits {
  static constexpr std::size_t BLOCK_SIZE = block_size;
  // Up to this size a pop marks its cell with a store, and above it with one more fetch-and-add.
  static constexpr std::size_t EXPLICIT_BLOCK_EMPTY_COUNTER_THRESHOLD = block_size;
};

enum class Route { consumer_token, producer_token };

template <std::size_t block_size, Route route>
struct Moodycamel {
  static constexpr bool bounded = false;

  explicit Moodycamel(const Plan& plan) : queue(plan.capacity) {
    for (std::size_t i = 0; i < plan.producers; ++i) producers.emplace_back(queue);
  }

  struct Port {
    Port(Moodycamel& owner, std::size_t thread)
        : adapter(owner), consumer(owner.queue), current(thread % owner.producers.size()) {}

    bool push(Value value) { return adapter.queue.enqueue(*producer, value); }

    bool pop(Value& value) {
      if constexpr (route == Route::consumer_token) return adapter.queue.try_dequeue(consumer, value);
      for (std::size_t tried = 1; !adapter.queue.try_dequeue_from_producer(*producer, value); ++tried) {
        if (tried == adapter.producers.size()) return false;
        current = (current + 1) % adapter.producers.size();
        producer = &adapter.producers[current];
      }
      return true;
    }

    Moodycamel& adapter;
    moodycamel::ConsumerToken consumer;
    std::size_t current;
    moodycamel::ProducerToken* producer = &adapter.producers[current];
  };

  moodycamel::ConcurrentQueue<Value, BlockTraits<block_size>> queue;
  std::vector<moodycamel::ProducerToken> producers;
};

// Whether neighbouring elements go to different cache lines.
enum class Layout { packed, spread };

// Its fastest form has the capacity in its type.
template <Calls calls, Layout layout, Sharing sharing = Sharing::any>
struct AtomicQueue {
  static constexpr bool bounded = true;
  static constexpr unsigned fixed_capacity = 65536;
  using Port = PortFor<AtomicQueue, calls>;

  explicit AtomicQueue(const Plan&) {}

  bool push(Value value) {
    if constexpr (calls == Calls::trying) return queue.try_push(value);
    queue.push(value);
    return true;
  }

  bool pop(Value& value) {
    if constexpr (calls == Calls::trying) return try_pop(value);
    value = queue.pop();
    return true;
  }

  bool try_pop(Value& value) { return queue.try_pop(value); }

  atomic_queue::AtomicQueue<Value, fixed_capacity, 0, layout == Layout::spread, true, false,
                            sharing != Sharing::any>
      queue;
};

using Epochs = xenium::reclamation::new_epoch_based<>;
using Reclaimer = xenium::policy::reclaimer<Epochs>;
using Patience = xenium::policy::backoff<xenium::exponential_backoff<256>>;

// A region that spans a batch saves the reclaimer's fence in each operation.
template <class Q>
struct Xenium {
  static constexpr bool bounded = false;
  using Stored = typename Q::value_type;

  explicit Xenium(const Plan&) {}

  struct Port {
    Port(Xenium& adapter, std::size_t) : queue(adapter.queue) {}

    bool push(Value value) {
      queue.push(std::bit_cast<Stored>(value));
      return true;
    }

    bool pop(Value& value) {
      Stored stored{};
      if (!queue.try_pop(stored)) return false;
      value = std::bit_cast<Value>(stored);
      return true;
    }

    void end_batch() { region.emplace(); }

    Q& queue;
    std::optional<Epochs::region_guard> region{std::in_place};
  };

  Q queue;
};

template <unsigned entries>
using Ramalhete =
    Xenium<xenium::ramalhete_queue<char*, Reclaimer, Patience, xenium::policy::entries_per_node<entries>>>;

// The weak calls may refuse while another thread is in mid-operation, where the strong ones spin.
template <bool weak>
struct Vyukov {
  static constexpr bool bounded = true;
  using Port = PlainPort<Vyukov>;

  explicit Vyukov(const Plan& plan) : queue(std::bit_ceil(std::max<std::size_t>(plan.capacity, 2))) {}
  bool push(Value value) { return queue.try_push(value); }
  bool pop(Value& value) { return queue.try_pop(value); }

  xenium::vyukov_bounded_queue<Value, xenium::policy::default_to_weak<weak>> queue;
};

template <class Q, std::size_t most = ~std::size_t{0}>
struct Boost {
  static constexpr bool bounded = true;
  using Port = PlainPort<Boost>;

  explicit Boost(const Plan& plan) : queue(std::min(plan.capacity, most)) {}
  bool push(Value value) { return queue.push(value); }
  bool pop(Value& value) { return queue.pop(value); }

  Q queue;
};

// Its nodes come from an array with 16-bit indices.
using BoostQueue = Boost<boost::lockfree::queue<Value, boost::lockfree::fixed_sized<true>>, 65534>;

struct Tbb {
  static constexpr bool bounded = false;
  using Port = PlainPort<Tbb>;

  explicit Tbb(const Plan&) {}
  bool push(Value value) {
    queue.push(value);
    return true;
  }
  bool pop(Value& value) { return queue.try_pop(value); }

  tbb::concurrent_queue<Value> queue;
};

struct TbbBounded {
  static constexpr bool bounded = true;
  using Port = WaitingPort<TbbBounded>;

  explicit TbbBounded(const Plan& plan) { queue.set_capacity(static_cast<std::ptrdiff_t>(plan.capacity)); }
  bool push(Value value) {
    queue.push(value);
    return true;
  }
  bool pop(Value& value) {
    queue.pop(value);
    return true;
  }
  bool try_pop(Value& value) { return queue.try_pop(value); }

  tbb::concurrent_bounded_queue<Value> queue;
};

struct Mutex {
  static constexpr bool bounded = false;
  using Port = PlainPort<Mutex>;

  explicit Mutex(const Plan&) {}

  bool push(Value value) {
    const std::lock_guard lock(mutex);
    queue.push_back(value);
    return true;
  }

  bool pop(Value& value) {
    const std::lock_guard lock(mutex);
    if (queue.empty()) return false;
    value = queue.front();
    queue.pop_front();
    return true;
  }

  std::mutex mutex;
  std::deque<Value> queue;
};

}  // namespace

std::vector<Contender> peer_contenders() {
  constexpr Origin peer = Origin::peer;
  constexpr Sharing pair = Sharing::one_producer_one_consumer;
  using enum Calls;
  using enum Layout;
  using enum Order;
  using enum Route;
  return {
      contender<Moodycamel<32, consumer_token>>(peer, {"moodycamel", "tokens", per_producer}),
      contender<Moodycamel<1024, consumer_token>>(peer, {"moodycamel", "tokens, big blocks", per_producer}),
      contender<Moodycamel<1024, producer_token>>(peer, {"moodycamel", "from producer", per_producer}),
      // A slot does not know its lap. While one producer stalls between its ticket and its slot, another can
      // fill that slot with an element of the next lap, which then overtakes a whole ring of older ones.
      contender<AtomicQueue<waiting, spread>>(peer, {"atomic_queue", "waiting, spread", one_to_one}),
      contender<AtomicQueue<waiting, packed>>(peer, {"atomic_queue", "waiting", one_to_one}),
      contender<AtomicQueue<trying, packed>>(peer, {"atomic_queue", "trying", one_to_one}),
      contender<AtomicQueue<waiting, packed, pair>>(peer,
                                                    {"atomic_queue SPSC", "waiting", linearizable, pair}),
      contender<AtomicQueue<trying, packed, pair>>(peer, {"atomic_queue SPSC", "trying", linearizable, pair}),
      contender<Ramalhete<512>>(peer, {"xenium Ramalhete", "512"}),
      contender<Ramalhete<4096>>(peer, {"xenium Ramalhete", "4096"}),
      contender<Xenium<xenium::michael_scott_queue<Value, Reclaimer, Patience>>>(peer,
                                                                                 {"xenium Michael-Scott"}),
      contender<Vyukov<true>, Loops::stream_and_mix>(peer, {"xenium Vyukov", "weak"}),
      contender<Vyukov<false>, Loops::stream_and_mix>(peer, {"xenium Vyukov", "strong"}),
      contender<BoostQueue>(peer, {"Boost.Lockfree"}),
      contender<Boost<boost::lockfree::spsc_queue<Value>>>(peer,
                                                           {"Boost.Lockfree SPSC", "", linearizable, pair}),
      contender<Tbb>(peer, {"oneTBB", "unbounded"}),
      contender<TbbBounded>(peer, {"oneTBB", "waiting"}),
      contender<Mutex>(peer, {"std::mutex"}),
  };
}

}  // namespace fairlane::queues::bench
