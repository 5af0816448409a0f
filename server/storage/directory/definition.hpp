// The file that says what a queue is. The queue's name is that of its folder.
#pragma once

#include <cstdint>
#include <optional>

#include "server/model/queue_config.hpp"
#include "server/storage/directory/queue_folder.hpp"

namespace fairlane::storage {

inline constexpr const char* definition_file = "definition";

// The file has two copies, so that a repair finds one.
struct Definition {
  // From any copy that is intact.
  std::optional<model::QueueConfig> config;
  std::optional<std::uint64_t> salt;
  // Of the file's format, or zero if its header is damaged.
  std::uint32_t version = 0;
  // The first fault, if there is one.
  std::optional<Error> damage;
};

// Needs no salt in `folder`.
Definition read_definition(const QueueFolder& folder, const std::string& name,
                           const std::string& file = definition_file);
void write_definition(const QueueFolder& folder, const model::QueueConfig& config,
                      const std::string& file = definition_file);

}  // namespace fairlane::storage
