#include "server/storage/directory/data_directory.hpp"

#include <algorithm>
#include <filesystem>
#include <set>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {
namespace {

constexpr std::uint64_t least_segment_bytes = 64 << 10;
constexpr std::uint64_t most_segment_bytes = 32 << 20;
constexpr std::uint64_t most_reserve_bytes = 4 << 20;
// No queue's name starts with a dot.
constexpr std::string_view scratch_prefix = ".scratch-";
// Without a suffix, the entry of a queue "q.tmp" would look like an unfinished entry of the queue "q".
constexpr std::string_view catalog_suffix = ".def";

bool is_plain(std::string_view name) {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._-@";
  return !name.empty() && name.front() != '.' && name.find_first_not_of(allowed) == std::string_view::npos;
}

std::string plain(const std::string& name) {
  if (!is_plain(name)) throw Error(Error::Kind::failed, fmt::format("{} cannot name a folder", quote(name)));
  return name;
}

Error refusal(const std::string& directory, std::string_view why) {
  return {Error::Kind::failed, fmt::format("the data directory {} {}", printable(directory), why)};
}

Error locked(const std::string& directory) {
  return refusal(directory, "is locked: another fairlaned is using it");
}

std::string version_line(std::uint32_t version) { return fmt::format("fairlane-data {}", version); }

}  // namespace

DataDirectory::DataDirectory(FileSystem& file_system, Options options, Use use)
    : files_(file_system), options_(std::move(options)), keeps_reserve_(use == Use::serve) {
  while (options_.path.size() > 1 && options_.path.ends_with('/')) options_.path.pop_back();
  if (use == Use::serve) make_directories(options_.path);
  // A broker of version 1 takes only this lock.
  directory_lock_ = files_.lock_directory(options_.path);
  if (!directory_lock_) throw locked(options_.path);
  // The version is read first, so that a directory of an unknown version does not even get a lock file.
  if (read_version() == 0 && use == Use::examine)
    throw refusal(options_.path, "has no FORMAT file: no broker has used it");
  if (options_.segment_bytes == 0) {
    options_.segment_bytes =
        std::clamp(files_.space(options_.path).total / 32, least_segment_bytes, most_segment_bytes);
  }
  if (use == Use::examine) {
    if (files_.has_file(lock_path())) take_file_lock(FileSystem::Mode::read);
    return;
  }

  has_reserve_ = files_.has_file(reserve_path());
  prepare_for_writing();
  // A process that was killed may have left directory entries that are visible but not synced.
  files_.sync_directory(queues_path());
  files_.sync_directory(catalog_path());
  for (const std::string& name : files_.list(queues_path())) {
    if (name.starts_with(scratch_prefix)) remove_folder(queues_path() + "/" + name);
  }
  for (const std::string& name : files_.list(catalog_path())) {
    if (name.ends_with(".tmp")) files_.remove(catalog_path() + "/" + name);
  }
  measure_space();
}

void DataDirectory::take_file_lock(FileSystem::Mode mode) {
  file_lock_.reset();
  file_lock_ = files_.lock_file(lock_path(), mode);
  if (!file_lock_) throw locked(options_.path);
}

void DataDirectory::prepare_for_writing() {
  if (writable_) return;
  try {
    take_file_lock(FileSystem::Mode::write);
    // Read again, as a broker on another machine may have changed it before we had the lock.
    if (read_version() != format_version) write_version();
    // This also makes the version durable, which must precede any file that an older fairlaned would misread.
    files_.sync_directory(options_.path);
    make_directories(catalog_path());
  } catch (const Error& error) {
    // A full disk must not keep an upgraded broker from being drained.
    if (error.kind() != Error::Kind::no_space || !release_reserve()) throw;
    return prepare_for_writing();
  }
  writable_ = true;
}

std::uint32_t DataDirectory::read_version() const {
  const std::string path = options_.path + "/FORMAT";
  const std::vector<std::string> entries = files_.list(options_.path);
  if (std::count(entries.begin(), entries.end(), "FORMAT") == 0) {
    if (files_.is_directory(queues_path()) && !files_.list(queues_path()).empty())
      throw refusal(options_.path, "has queues but no FORMAT file, so its format version is unknown");
    return 0;
  }
  std::string text(64, '\0');
  text.resize(files_.open(path, FileSystem::Mode::read)->read(0, text));
  text.erase(text.find_last_not_of("\r\n") + 1);
  for (std::uint32_t version = oldest_format_version; version <= format_version; ++version) {
    if (text != version_line(version)) continue;
    if (!files_.is_directory(queues_path())) throw refusal(options_.path, "has lost its folder \"queues\"");
    return version;
  }
  throw Error(Error::Kind::unknown_version,
              fmt::format("{} names the format version {}, and this fairlaned reads only versions {} to {}",
                          printable(path), quote(text), oldest_format_version, format_version));
}

void DataDirectory::write_version() {
  sync_ancestors();
  make_directories(queues_path());
  files_.sync_directory(options_.path);
  const std::string path = options_.path + "/FORMAT";
  const auto file = files_.open(path + ".tmp", FileSystem::Mode::create_or_empty);
  file->write(0, version_line(format_version) + "\n");
  file->sync();
  files_.rename(path + ".tmp", path);
}

// An earlier start may have created the parent directories, and been killed before it had synced them.
void DataDirectory::sync_ancestors() const {
  for (std::filesystem::path path = options_.path; path.has_relative_path();) {
    path = path.parent_path();
    try {
      files_.sync_directory(path.empty() ? "." : path);
    } catch (const Error&) {
      // A directory that is unreadable or read-only was not created by a broker.
    }
  }
}

void DataDirectory::make_directories(const std::string& path) const {
  if (files_.is_directory(path)) return;
  const std::filesystem::path parent = std::filesystem::path(path).parent_path();
  if (!parent.empty()) make_directories(parent);
  // Creating the parents may have created `path` too, if its last component is "." or "..".
  if (!files_.is_directory(path)) files_.make_directory(path);
  files_.sync_directory(parent.empty() ? "." : parent);
}

std::vector<std::string> DataDirectory::queue_names() const {
  std::set<std::string> names;
  for (const std::string& name : files_.list(queues_path())) {
    if (is_plain(name) && files_.is_directory(queue_path(name))) {
      names.insert(name);
    } else if (!name.starts_with('.')) {
      options_.warn(
          fmt::format("{}/{} is not a queue, and is left alone", printable(queues_path()), printable(name)));
    }
  }
  if (files_.is_directory(catalog_path())) {
    for (const std::string& file : files_.list(catalog_path())) {
      if (is_plain(file) && file.ends_with(catalog_suffix))
        names.insert(file.substr(0, file.size() - catalog_suffix.size()));
    }
  }
  return {names.begin(), names.end()};
}

std::string DataDirectory::catalog_file(const std::string& name) {
  return plain(name).append(catalog_suffix);
}

std::string DataDirectory::queue_path(const std::string& name) const {
  return queues_path() + "/" + plain(name);
}

std::string DataDirectory::scratch_path(const std::string& name) const {
  return fmt::format("{}/{}{}", queues_path(), scratch_prefix, plain(name));
}

void DataDirectory::remove_folder(const std::string& path) const {
  if (!files_.is_directory(path)) return;
  for (const std::string& name : files_.list(path)) {
    const std::string entry = fmt::format("{}/{}", path, name);
    try {
      files_.remove(entry);
    } catch (const Error&) {
      // A symbolic link is removed like a file, so the recursion never follows one.
      if (!files_.is_directory(entry)) throw;
      remove_folder(entry);
    }
  }
  files_.remove(path);
}

void DataDirectory::measure_space() {
  const std::lock_guard lock(space_mutex_);
  try {
    free_bytes_ = files_.space(options_.path).free;
    const std::uint64_t reserve = std::clamp(options_.segment_bytes, least_segment_bytes, most_reserve_bytes);
    if (has_reserve_ || !keeps_reserve_ || free_bytes_ < 2 * reserve) return;
    files_.hold_space(reserve_path(), reserve);
    has_reserve_ = true;
    free_bytes_ = files_.space(options_.path).free;
  } catch (const Error&) {
    // The previous measurement is kept. If the disk is failing, a write will report that.
  }
}

std::uint64_t DataDirectory::free_for_messages() const {
  const std::uint64_t free = free_bytes_;
  return free - std::min(free, 2 * std::max(options_.segment_bytes, least_segment_bytes));
}

bool DataDirectory::release_reserve() {
  const std::lock_guard lock(space_mutex_);
  if (!has_reserve_) return false;
  files_.remove(reserve_path());
  has_reserve_ = false;
  return true;
}

}  // namespace fairlane::storage
