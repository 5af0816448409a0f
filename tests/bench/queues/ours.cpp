// The library's queues. The memory experiment takes the first variant of each name.
#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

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

#include "tests/bench/queues/loops.hpp"

namespace fairlane::queues::bench {
namespace {

template <class Q>
struct Helped : Trying<Q> {
  using Trying<Q>::Trying;
  HelperThread<Q> helper{this->queue};
};

struct BlockingChannel : Trying<TicketChannel<Value>> {
  using Trying::Trying;

  struct Port : Trying::Port {
    using Trying::Port::Port;
    bool push(Value value) { return handle.push(Value{value}) == PushOutcome::stored; }
    bool pop(Value& value) { return unwrap(handle.pop(), value); }
    bool try_pop(Value& value) { return Trying::Port::pop(value); }
  };
};

// These two take their options at run time, so all variants share one set of loops.
template <TailPolicy policy>
Contender valois(const char* variant) {
  using Valois = Driver<Trying<ValoisQueue<Value>>, Loops::stream_and_mix>;
  return {{"ValoisQueue", variant}, Origin::ours, [](const Plan& plan) -> std::unique_ptr<Instance> {
            return std::make_unique<Valois>(std::in_place, MaxThreads{plan.threads}, policy);
          }};
}

template <Balancer balancer>
Contender k_fifo(const char* variant) {
  using KFifo = Driver<Trying<KFifoQueue<Value>>, Loops::stream_and_mix>;
  return {{"KFifoQueue", variant, Order::relaxed},
          Origin::ours,
          [](const Plan& plan) -> std::unique_ptr<Instance> {
            const KFifoOptions options{balancer, plan.partial_queues, plan.partial_queues};
            return std::make_unique<KFifo>(std::in_place, MaxThreads{plan.threads}, options);
          }};
}

}  // namespace

std::vector<Contender> our_contenders() {
  constexpr Origin ours = Origin::ours;
  using enum Loops;
  return {
      contender<Trying<LaneQueue<Value>>>(ours,
                                          {"LaneQueue", "", Order::per_producer, Sharing::one_consumer}),
      contender<Trying<SpinQueue<Value>>, stream_and_mix>(ours, {"SpinQueue"}),
      contender<Trying<BoundedQueue<Value>>, stream_and_mix>(ours, {"BoundedQueue"}),
      contender<Trying<HybridQueue<Value>>, stream_and_mix>(ours, {"HybridQueue"}),
      contender<BlockingChannel, stream_and_mix>(ours, {"TicketChannel", "blocking"}),
      contender<Trying<TicketChannel<Value>>, stream_and_mix>(ours, {"TicketChannel", "non-waiting"}),
      contender<Trying<MichaelScottQueue<Value>>, all>(ours, {"MichaelScottQueue"}),
      contender<Helped<HelperQueue<Value>>, all>(ours, {.name = "HelperQueue", .has_helper = true}),
      contender<Helped<SequentialQueue<Value>>, all>(
          ours, {.name = "SequentialQueue", .order = Order::per_producer, .has_helper = true}),
      valois<TailPolicy::hybrid>("hybrid"),
      valois<TailPolicy::strict>("strict"),
      valois<TailPolicy::hint>("hint"),
      valois<TailPolicy::linker_only>("linker only"),
      contender<Trying<ValoisArrayQueue<Value>>, stream_and_mix>(ours, {"ValoisArrayQueue"}),
      k_fifo<Balancer::perfect>("perfect"),
      k_fifo<Balancer::random>("random"),
      k_fifo<Balancer::d_random>("2-random"),
  };
}

}  // namespace fairlane::queues::bench
