#include "server/storage/directory/catalog.hpp"

#include "common/text.hpp"

namespace fairlane::storage {

bool CatalogEntry::exists() const { return directory_.files().has_file(catalog().path_of(file())); }

std::optional<Error> CatalogEntry::missing_folder() const {
  const std::string folder = directory_.queue_path(queue_);
  if (directory_.files().is_directory(folder) || !exists()) return std::nullopt;
  return Error(Error::Kind::folder_missing, "the folder " + printable(folder) + " is missing");
}

Definition CatalogEntry::read() const {
  try {
    return read_definition(catalog(), queue_, file());
  } catch (const Error& error) {
    // The entry is only a copy, so it must not keep an intact queue from being opened.
    return {.damage = error};
  }
}

void CatalogEntry::write(const model::QueueConfig& config, std::uint64_t salt) const {
  write_definition(catalog(salt), config, file());
  catalog().sync();
}

void CatalogEntry::remove() const {
  if (!exists()) return;
  directory_.files().remove(catalog().path_of(file()));
  catalog().sync();
}

}  // namespace fairlane::storage
