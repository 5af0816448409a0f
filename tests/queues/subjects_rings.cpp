#include <fairlane/queues/bounded_queue.hpp>
#include <fairlane/queues/lane_queue.hpp>

#include "tests/queues/subjects.hpp"

namespace fairlane::queues::harness {

std::vector<Subject> ring_subjects() {
  constexpr Claims lanes{.consistency = Consistency::sequential, .lock_free = true, .single_consumer = true};
  return {
      subject<BoundedQueue>("BoundedQueue", {.lock_free = true}),
      subject<LaneQueue>("LaneQueue", lanes),
      subject<LaneQueue, Tracked<4096>>("LaneQueueWithChunksOfTwo", lanes),
  };
}

}  // namespace fairlane::queues::harness
