// The body of a definition record, which is a DefinitionRecord of records.proto.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "server/model/queue_config.hpp"

namespace fairlane::storage {

std::string encode_definition(const model::QueueConfig& config, std::uint64_t salt);
// The record does not hold the queue's name, so the caller supplies it.
model::QueueConfig decode_definition(std::string_view body, const std::string& name);
std::uint64_t salt_of_definition(std::string_view body);

// Whether the body parses, and its durations and group numbers are ones that a broker accepts.
bool is_valid_definition(std::string_view body);

}  // namespace fairlane::storage
