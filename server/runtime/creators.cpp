#include "server/runtime/creators.hpp"

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/model/names.hpp"

namespace fairlane::runtime {
namespace {

// A few weights or quotas.
constexpr std::uint64_t small_change_bytes = 4 << 10;

// Measured, and rounded up. The directory, the shard and the storage each have a copy of the config.
std::uint64_t footprint_of(const model::QueueConfig& config) {
  constexpr std::uint64_t queue_bytes = 6 << 10;
  // Most of it is for the series of a scrape, which are in memory all at once.
  constexpr std::uint64_t group_bytes = 10 << 10;
  constexpr std::uint64_t entry_bytes = 3 * 256;
  return queue_bytes + config.groups.size() * group_bytes +
         (config.weights.size() + config.quotas.size()) * entry_bytes;
}

}  // namespace

model::Outcome Creators::check_new(std::span<const model::QueueConfig> configs) const {
  const std::string& creator = configs.front().creator;
  const auto found = creators_.find(creator);
  const std::uint64_t own = found == creators_.end() ? 0 : found->second.queues;
  const auto too_many = [&](model::Limit limit, const std::string& why) {
    return model::Refusal{model::Reason::too_many_queues,
                          fmt::format("cannot create queue {}: {} queues ({})", quote(configs.back().name),
                                      why, name_of(limit)),
                          limit};
  };
  if (queues_ + configs.size() > settings_.max_queues)
    return too_many(model::Limit::queues, fmt::format("the broker already has {}", queues_));
  if (!creator.empty() && own + configs.size() > settings_.max_queues_per_client)
    return too_many(model::Limit::queues_per_client,
                    fmt::format("client {} has already created {}", quote(creator), own));

  std::uint64_t bytes = 0;
  for (const model::QueueConfig& config : configs) {
    if (auto refusal = model::check_length("queue", config.name, settings_.max_name_bytes)) return refusal;
    bytes += footprint_of(config);
  }
  return check_memory(creator, bytes);
}

model::Outcome Creators::check_change(const model::QueueConfig& from, const model::QueueConfig& to) const {
  const std::uint64_t more = model::less(footprint_of(to), footprint_of(from));
  // A flood that has filled the memory is stopped by giving it a quota.
  const bool small = more <= small_change_bytes && budget_.bookkeeping + more <= budget_.memory_limit / 4;
  return more == 0 || small ? std::nullopt : check_memory(to.creator, more);
}

model::Outcome Creators::check_memory(const std::string& creator, std::uint64_t bytes) const {
  return budget_.check_bookkeeping(creator, *budget_.account(creator), bytes);
}

void Creators::count(const model::QueueConfig& config, int sign) {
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
