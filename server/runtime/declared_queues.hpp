#pragma once

#include <optional>
#include <string>

#include "server/runtime/broker.hpp"

namespace fairlane::runtime {

// Creates the queues of the config file, or changes them to match it, and waits until that is stored. If any
// declaration makes no sense, it changes nothing. It returns what is wrong, with the place in the file.
std::optional<std::string> declare_queues(Broker& broker);
// For a cluster: the declarations in the order in which to apply them to these queues, or the first mistake.
std::variant<std::vector<const config::DeclaredQueue*>, std::string> plan_declared_queues(
    const config::Settings& settings, model::ByText<model::QueueConfig> existing);
// The mistake that it would find if there were no queues yet.
std::optional<std::string> check_declared_queues(const config::Settings& settings);

}  // namespace fairlane::runtime
