#include "server/model/run.hpp"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <new>

#include "common/check.hpp"

namespace fairlane::model {

RunRef Run::create(void* memory, std::span<const std::uint32_t> ends, std::string_view encoded) {
  FAIRLANE_CHECK(!ends.empty() && ends.back() == encoded.size());
  return create(memory, ends, [&](char* out) { encoded.copy(out, encoded.size()); });
}

RunRef Run::create_unfilled(void* memory, std::span<const std::uint32_t> ends) {
  FAIRLANE_CHECK(memory != nullptr && !ends.empty() && ends.size() <= max_count);
  auto* run = new (memory) Run(static_cast<std::uint16_t>(ends.size()));
  std::memcpy(static_cast<char*>(memory) + sizeof(Run), ends.data(), ends.size_bytes());

  std::uint32_t shortest = ends[0];
  std::uint32_t longest = ends[0];
  for (std::size_t i = 1; i < ends.size(); ++i) {
    shortest = std::min(shortest, ends[i] - ends[i - 1]);
    longest = std::max(longest, ends[i] - ends[i - 1]);
  }
  run->largest_size_ = message_size(longest) & 0x7FFF'FFFFU;
  run->equal_sizes_ = shortest == longest;
  return {run, /*add_ref=*/false};
}

void Run::destroy() const {
  this->~Run();
  std::free(const_cast<Run*>(this));
}

std::uint64_t Run::size(std::uint32_t begin, std::uint32_t end) const {
  if (equal_sizes_) return std::uint64_t{largest_size_} * (end - begin);
  std::uint64_t total = 0;
  for (std::uint32_t i = begin; i < end; ++i) total += size_at(i);
  return total;
}

std::uint64_t Run::cost(std::uint32_t begin, std::uint32_t end) const {
  if (largest_size_ <= cost_unit_bytes) return end - begin;
  std::uint64_t total = 0;
  for (std::uint32_t i = begin; i < end; ++i) total += message_cost(size_at(i));
  return total;
}

Run::Prefix Run::prefix(std::uint32_t begin, std::uint32_t end, std::uint64_t max_cost,
                        std::uint32_t max_bytes) const {
  // Each message costs at least one unit.
  end = begin + static_cast<std::uint32_t>(std::clamp<std::uint64_t>(max_cost, 1, end - begin));
  if (offset(end) - offset(begin) > max_bytes) {
    const std::uint32_t* past = std::upper_bound(ends() + begin + 1, ends() + end, offset(begin) + max_bytes);
    end = static_cast<std::uint32_t>(past - ends());
  }
  if (largest_size_ <= cost_unit_bytes) return {end - begin, end - begin};

  Prefix taken{1, message_cost(size_at(begin))};
  for (; begin + taken.count < end; ++taken.count) {
    const std::uint32_t cost = message_cost(size_at(begin + taken.count));
    if (taken.cost + cost > max_cost) break;
    taken.cost += cost;
  }
  return taken;
}

}  // namespace fairlane::model
