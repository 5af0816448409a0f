#include "tests/bench/queues/deviation.hpp"

#include <algorithm>
#include <cstddef>
#include <unordered_map>

namespace fairlane::queues::bench {
namespace {

// Counts elements by the instant at which their push ended. A Fenwick tree.
class Census {
 public:
  explicit Census(std::uint64_t last_instant) : counts_(last_instant + 2) {}

  void add(std::uint64_t instant, std::int64_t change) {
    for (std::size_t i = instant + 1; i < counts_.size(); i += i & -i) counts_[i] += change;
  }

  std::int64_t up_to(std::uint64_t instant) const {
    std::int64_t sum = 0;
    for (std::size_t i = instant + 1; i > 0; i -= i & -i) sum += counts_[i];
    return sum;
  }

 private:
  std::vector<std::int64_t> counts_;
};

}  // namespace

double mean_deviation(const std::vector<Event>& events) {
  std::uint64_t last_instant = 0;
  for (const Event& event : events) last_instant = std::max(last_instant, event.ended);

  Census waiting(last_instant);
  std::unordered_map<Value, const Event*> pushes;
  for (const Event& event : events) {
    if (event.action != Action::push) continue;
    pushes[event.value] = &event;
    waiting.add(event.ended, 1);
  }

  std::vector<const Event*> by_start;
  for (const Event& event : events) {
    if (event.action == Action::pop && pushes.contains(event.value)) by_start.push_back(&event);
  }
  if (by_start.empty()) return 0;
  std::vector<const Event*> by_end = by_start;
  std::sort(by_start.begin(), by_start.end(), [](auto* a, auto* b) { return a->began < b->began; });
  std::sort(by_end.begin(), by_end.end(), [](auto* a, auto* b) { return a->ended < b->ended; });

  std::int64_t overtaken = 0;
  auto started = by_start.begin();
  for (const Event* pop : by_end) {
    for (; started != by_start.end() && (*started)->began < pop->ended; ++started) {
      waiting.add(pushes[(*started)->value]->ended, -1);
    }
    overtaken += waiting.up_to(pushes[pop->value]->began);
  }
  return static_cast<double>(overtaken) / static_cast<double>(by_end.size());
}

}  // namespace fairlane::queues::bench
