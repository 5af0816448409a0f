// What makes a queue's config valid by itself. The Broker checks how it fits the other queues.
#pragma once

#include <optional>
#include <string_view>
#include <variant>

#include "server/config/settings.hpp"
#include "server/core/queue_config.hpp"
#include "server/core/refusal.hpp"

namespace fairlane::runtime {

using ConfigOrRefusal = std::variant<core::QueueConfig, core::Refusal>;

// What a queue gets where it says nothing.
core::QueueConfig default_config(const config::Settings& settings, std::string_view name,
                                 std::optional<core::Storage> storage = std::nullopt);

ConfigOrRefusal new_config(const config::Settings& settings, const core::QueuePatch& patch);
ConfigOrRefusal changed_config(const config::Settings& settings, const core::QueueConfig& current,
                               const core::QueuePatch& patch);

// For a config whose dead letters would come back to it, and for one whose dead letters a restart would lose.
core::Refusal dead_letter_cycle(const core::QueueConfig& config);
std::optional<core::Refusal> check_dead_letter_storage(const core::QueueConfig& config,
                                                       const core::QueueConfig& target);

// `user` is empty if the caller may not know of it.
core::Refusal in_use_for_dead_letters(std::string_view queue, std::string_view user);
core::Refusal already_exists(const core::QueueConfig& wanted, std::string_view difference);

// The name of a field in which they differ, or nothing. The numbers of groups do not count.
std::string_view first_difference(const core::QueueConfig& one, const core::QueueConfig& other);

}  // namespace fairlane::runtime
