#include <fairlane/queues/bounded_queue.hpp>
#include <fairlane/queues/hybrid_queue.hpp>
#include <fairlane/queues/lane_queue.hpp>
#include <fairlane/queues/spin_queue.hpp>
#include <fairlane/queues/ticket_channel.hpp>

#include "tests/queues/subjects.hpp"

namespace fairlane::queues::harness {

std::vector<Subject> ring_subjects() {
  constexpr Claims lanes{.consistency = Consistency::sequential, .lock_free = true, .single_consumer = true};
  return {
      subject<BoundedQueue>("BoundedQueue", {.lock_free = true}),
      subject<HybridQueue>("HybridQueue", {}),
      subject<SpinQueue>("SpinQueue", {}),
      subject<TicketChannel>("TicketChannel", {}),
      subject<LaneQueue>("LaneQueue", lanes),
      subject<LaneQueue, Tracked<4096>>("LaneQueueWithChunksOfTwo", lanes),
  };
}

}  // namespace fairlane::queues::harness
