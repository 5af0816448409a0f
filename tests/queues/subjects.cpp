#include <fairlane/queues/bounded_queue.hpp>
#include <fairlane/queues/lane_queue.hpp>

#include "tests/queues/harness/subject.hpp"

namespace fairlane::queues::harness {

std::vector<Subject> subjects(bool (*wanted)(const Subject&)) {
  constexpr Claims lanes{.consistency = Consistency::sequential, .lock_free = true, .single_consumer = true};

  // A line here puts a queue through the whole suite.
  std::vector<Subject> all{
      subject<BoundedQueue>("BoundedQueue", {.lock_free = true}),
      subject<LaneQueue>("LaneQueue", lanes),
      subject<LaneQueue, Tracked<4096>>("LaneQueueWithChunksOfTwo", lanes),
  };
  if (wanted != nullptr) std::erase_if(all, [&](const Subject& one) { return !wanted(one); });
  return all;
}

}  // namespace fairlane::queues::harness
