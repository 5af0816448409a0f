#include <fairlane/queues/k_fifo_queue.hpp>
#include <fairlane/queues/michael_scott_queue.hpp>
#include <fairlane/queues/valois_array_queue.hpp>
#include <fairlane/queues/valois_queue.hpp>

#include "tests/queues/subjects.hpp"

namespace fairlane::queues::harness {
namespace {

// Elements this large make every pop sweep, so that short scenarios free nodes too.
using Large = Tracked<4096>;

template <class Q, auto options>
std::unique_ptr<AnyQueue> make_with(Capacity, MaxThreads max_threads) {
  return std::make_unique<Erased<Q>>(max_threads, options);
}

// Options are chosen at run time, so all variants share their compiled code.
template <template <class, class> class Q, auto options, class T = Tracked<>>
Subject variant(std::string name, Claims claims) {
  return {std::move(name), claims, false, &make_with<Q<T, StdPlatform>, options>,
          &make_with<Q<T, SimulatedPlatform>, options>};
}

constexpr std::size_t most_partials = 3;

// Changes p before every third push of each handle, up and down.
template <class T, class P>
class Resized {
  using Inner = KFifoQueue<T, P>;

 public:
  using value_type = T;

  struct Handle : Inner::Handle {
    PushOutcome try_push(T&& value) {
      if (++pushes % 3 == 1) queue->set_partials(1 + (queue->partials() + pushes % 2) % most_partials);
      return Inner::Handle::try_push(std::move(value));
    }

    Inner* queue;
    std::size_t pushes = 0;
  };

  Resized(MaxThreads max_threads, Balancer balancer)
      : inner_(max_threads, {.balancer = balancer, .partials = 1, .max_partials = most_partials}) {}

  Handle attach() { return {inner_.attach(), &inner_}; }

 private:
  Inner inner_;
};

}  // namespace

std::vector<Subject> linked_subjects() {
  constexpr Claims fifo{.lock_free = true};
  constexpr Claims pool{.lock_free = true, .k = any_order};
  std::vector<Subject> all{
      subject<MichaelScottQueue>("MichaelScottQueue", fifo),
      subject<MichaelScottQueue, Large>("MichaelScottQueueThatSweepsAtOnce", fifo),
      variant<KFifoQueue, KFifoOptions{Balancer::perfect, 2, 2}>("KFifoQueueOfTwo",
                                                                 {.lock_free = true, .k = 1}),
      variant<KFifoQueue, KFifoOptions{Balancer::random, 3, 3}>("KFifoQueueAtRandom", pool),
      variant<Resized, Balancer::perfect, Large>("KFifoQueueResized",
                                                 {.lock_free = true, .k = most_partials - 1}),
      variant<Resized, Balancer::d_random, Large>("KFifoQueueResizedAtDRandom", pool),
      variant<ValoisQueue, TailPolicy::strict>("ValoisQueueStrict", fifo),
      variant<ValoisQueue, TailPolicy::hint>("ValoisQueueHint", fifo),
      variant<ValoisQueue, TailPolicy::linker_only>("ValoisQueueLinkerOnly", {}),
      variant<ValoisQueue, TailPolicy::hybrid>("ValoisQueueHybrid", fifo),
      subject<ValoisArrayQueue>("ValoisArrayQueue", fifo),
  };
  for (Subject& one : all) {
    if (one.name.starts_with("MichaelScottQueue")) one.variants = 2;
    if (one.name.starts_with("KFifoQueue") || one.name.starts_with("ValoisQueue")) one.variants = 4;
  }
  return all;
}

}  // namespace fairlane::queues::harness
