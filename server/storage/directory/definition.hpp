// The file that holds a queue's settings. The queue's name is the name of its folder.
#pragma once

#include <cstdint>
#include <optional>

#include "server/model/queue_config.hpp"
#include "server/storage/directory/queue_folder.hpp"

namespace fairlane::storage {

inline constexpr const char* definition_file = "definition";

// What could be read from the file. The file holds the record twice, so that a repair can find an intact
// copy.
struct Definition {
  // Empty if no copy is intact.
  std::optional<model::QueueConfig> config;
  std::optional<std::uint64_t> salt;
  // The version of the file's format, or zero if its header is damaged.
  std::uint32_t version = 0;
  // The first fault, if there is one.
  std::optional<Error> damage;
};

// Ignores `folder.salt`. Damage is reported in the result, and other failures are thrown.
Definition read_definition(const QueueFolder& folder, const std::string& name,
                           const std::string& file = definition_file);
// Replaces the file atomically. The caller has to sync the folder.
void write_definition(const QueueFolder& folder, const model::QueueConfig& config,
                      const std::string& file = definition_file);

}  // namespace fairlane::storage
