// What makes a queue's config valid by itself. The catalog's rules check how it fits the other queues.
#pragma once

#include <optional>
#include <string_view>
#include <variant>

#include "server/config/settings.hpp"
#include "server/model/queue_config.hpp"
#include "server/model/refusal.hpp"
#include "server/service/types.hpp"

namespace fairlane::service {

// What a queue gets where it says nothing.
QueueConfig default_config(const config::Settings& settings, std::string_view name,
                           std::optional<Storage> storage = std::nullopt);

Result<QueueConfig> new_config(const config::Settings& settings, const QueuePatch& patch);
Result<QueueConfig> changed_config(const config::Settings& settings, const QueueConfig& current,
                                   const QueuePatch& patch);

// For a config whose dead letters would come back to it, and for one whose dead letters a restart would lose.
Refusal dead_letter_cycle(const QueueConfig& config);
Outcome check_dead_letter_storage(const QueueConfig& config, const QueueConfig& target);

inline Refusal still_being_deleted(std::string_view queue) {
  return {Reason::moved, "queue " + quote(queue) + " is still being deleted"};
}

// The name of a field in which they differ, or nothing. The numbers of groups do not count.
std::string_view first_difference(const QueueConfig& one, const QueueConfig& other);

}  // namespace fairlane::service
