#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "server/storage/directory/data_directory.hpp"
#include "server/storage/directory/queue_folder.hpp"
#include "server/storage/log/log_state.hpp"

namespace fairlane::storage {

// The result of reading every byte of one queue. Unlike a recovery, the check continues past damage.
struct IntegrityReport {
  bool sound() const { return damage.empty(); }

  QueueFolder folder;
  QueueFolder::Listing listing;
  std::optional<model::QueueConfig> config;
  // The state as far as the intact records give it, without the messages that are lost.
  LogState state;

  // One line for each fault, with its file and offset.
  std::vector<std::string> damage;
  // One line for each consequence of the damage.
  std::vector<std::string> losses;
  // Unacked messages that are gone.
  std::vector<core::Span> lost;
  // One line for each problem that a broker corrects by itself.
  std::vector<std::string> notes;

  bool folder_missing = false;
  bool definition_damaged = false;
  std::vector<SegmentName> damaged_segments;
};

// Changes nothing on the disk. Throws if a file cannot be read or has an unknown version.
IntegrityReport check_integrity(DataDirectory& directory, const std::string& name);

}  // namespace fairlane::storage
