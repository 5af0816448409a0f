#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "server/storage/directory/data_directory.hpp"
#include "server/storage/directory/definition.hpp"

namespace fairlane::storage {

// A copy of a durable queue's definition, kept outside the queue's folder so that the loss of that folder is
// noticed. It is written after the folder is made, and removed before the folder is.
class CatalogEntry {
 public:
  CatalogEntry(const DataDirectory& directory, std::string queue)
      : directory_(directory), queue_(std::move(queue)) {}

  bool exists() const;
  // Why the queue cannot be opened, if it has an entry and no folder.
  std::optional<Error> missing_folder() const;
  Definition read() const;

  // These two are synced on return.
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
