#include "server/runtime/budget/queue_accounting.hpp"

namespace fairlane::runtime {
namespace {

// The size of a change that adds a few weights or quotas.
constexpr std::uint64_t small_change_bytes = 4 << 10;

// The sizes are measured and rounded up. The broker, the shard and the storage each copy the config.
std::uint64_t footprint_of(const model::QueueConfig& config) {
  constexpr std::uint64_t queue_bytes = 6 << 10;
  // Most of this is the group's metric series, which are all in memory at once during a scrape.
  constexpr std::uint64_t group_bytes = 10 << 10;
  constexpr std::uint64_t entry_bytes = 3 * 256;
  return queue_bytes + config.groups.size() * group_bytes +
         (config.weights.size() + config.quotas.size()) * entry_bytes;
}

}  // namespace

QueueCounts QueueAccounting::counts(const std::string& creator) const {
  const auto found = creators_.find(creator);
  return {static_cast<std::uint64_t>(queues_),
          static_cast<std::uint64_t>(found == creators_.end() ? 0 : found->second.queues)};
}

model::Outcome QueueAccounting::check_new(std::span<const model::QueueConfig> configs) const {
  std::uint64_t bytes = 0;
  for (const model::QueueConfig& config : configs) bytes += footprint_of(config);
  return check_memory(configs.front().creator, bytes);
}

model::Outcome QueueAccounting::check_change(const model::QueueConfig& from,
                                             const model::QueueConfig& to) const {
  const std::uint64_t more = model::less(footprint_of(to), footprint_of(from));
  // A small change is allowed even when memory is full, because a new quota is how an operator stops a flood.
  const bool small = more <= small_change_bytes && budget_.bookkeeping + more <= budget_.memory_limit / 4;
  return more == 0 || small ? std::nullopt : check_memory(to.creator, more);
}

model::Outcome QueueAccounting::check_memory(const std::string& creator, std::uint64_t bytes) const {
  return budget_.check_bookkeeping(creator, *budget_.account(creator), bytes);
}

void QueueAccounting::count(const model::QueueConfig& config, int sign) {
  Creator& creator = creators_[config.creator];
  if (!creator.account) creator.account = budget_.account(config.creator);
  const std::int64_t bytes = sign * static_cast<std::int64_t>(footprint_of(config));
  creator.account->bookkeeping += bytes;
  budget_.bookkeeping += bytes;
  queues_ += sign;
  creator.queues += sign;
  if (creator.queues == 0) creators_.erase(config.creator);
}

}  // namespace fairlane::runtime
