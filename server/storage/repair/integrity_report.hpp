#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "server/storage/directory/data_directory.hpp"
#include "server/storage/directory/queue_folder.hpp"
#include "server/storage/log/log_state.hpp"

namespace fairlane::storage {

// What reading every byte of one queue shows. Unlike a recovery, it goes on past damage.
struct IntegrityReport {
  bool sound() const { return damage.empty(); }

  QueueFolder folder;
  QueueFolder::Listing listing;
  std::optional<model::QueueConfig> config;
  // The best that the intact records allow. What is lost has been taken out.
  LogState state;

  // One line for each fault, with its file and offset.
  std::vector<std::string> damage;
  // What the damage costs.
  std::vector<std::string> losses;
  // Unacked messages that are gone.
  std::vector<core::Span> lost;
  // What a broker puts right by itself.
  std::vector<std::string> notes;

  bool folder_missing = false;
  bool definition_damaged = false;
  std::vector<SegmentName> damaged_segments;
};

// Changes nothing. It throws for a file that cannot be read, or that has an unknown version.
IntegrityReport check_integrity(DataDirectory& directory, const std::string& name);

}  // namespace fairlane::storage
