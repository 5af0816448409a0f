#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "server/storage/directory/data_directory.hpp"
#include "server/storage/directory/definition.hpp"

namespace fairlane::storage {

// A copy of a durable queue's definition. It is kept outside the queue's folder, so that the loss of that
// folder is noticed. It is written after the folder is created, and removed before the folder is removed.
class CatalogEntry {
 public:
  CatalogEntry(const DataDirectory& directory, std::string queue)
      : directory_(directory), queue_(std::move(queue)) {}

  bool exists() const;
  // Returns an error if the queue has an entry but no folder.
  std::optional<Error> missing_folder() const;
  Definition read() const;

  // Both changes are synced when the method returns.
  void write(const model::QueueConfig& config, std::uint64_t salt) const;
  void remove() const;

 private:
  QueueFolder catalog(std::uint64_t salt = 0) const {
    return {&directory_.files(), directory_.catalog_path(), salt};
  }
  std::string file() const { return DataDirectory::catalog_file(queue_); }

  const DataDirectory& directory_;
  const std::string queue_;
};

}  // namespace fairlane::storage
