#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "server/model/queue_config.hpp"

namespace fairlane::storage {

// The body of its record.
std::string encode_definition(const model::QueueConfig& config, std::uint64_t salt);
model::QueueConfig decode_definition(std::string_view body, const std::string& name);
std::uint64_t salt_of_definition(std::string_view body);

}  // namespace fairlane::storage
