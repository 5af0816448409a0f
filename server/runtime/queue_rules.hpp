// What makes a queue's config valid by itself. The Broker checks how it fits the other queues.
#pragma once

#include <optional>
#include <string_view>
#include <variant>

#include "server/config/settings.hpp"
#include "server/model/queue_config.hpp"
#include "server/model/refusal.hpp"

namespace fairlane::runtime {

// What a queue gets where it says nothing.
model::QueueConfig default_config(const config::Settings& settings, std::string_view name,
                                  std::optional<model::Storage> storage = std::nullopt);

model::Result<model::QueueConfig> new_config(const config::Settings& settings,
                                             const model::QueuePatch& patch);
model::Result<model::QueueConfig> changed_config(const config::Settings& settings,
                                                 const model::QueueConfig& current,
                                                 const model::QueuePatch& patch);

// For a config whose dead letters would come back to it, and for one whose dead letters a restart would lose.
model::Refusal dead_letter_cycle(const model::QueueConfig& config);
model::Outcome check_dead_letter_storage(const model::QueueConfig& config, const model::QueueConfig& target);

// `user` is empty if the caller may not know of it.
model::Refusal in_use_for_dead_letters(std::string_view queue, std::string_view user);
model::Refusal already_exists(const model::QueueConfig& wanted, std::string_view difference);

// The name of a field in which they differ, or nothing. The numbers of groups do not count.
std::string_view first_difference(const model::QueueConfig& one, const model::QueueConfig& other);

}  // namespace fairlane::runtime
