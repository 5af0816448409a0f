// Everything that the storage needs from the operating system. Every method may throw an Error.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "server/storage/io/error.hpp"

namespace fairlane::storage {

class File {
 public:
  virtual ~File() = default;

  virtual std::uint64_t size() = 0;
  // Fills `into` unless the file ends first, and returns the number of bytes read.
  virtual std::size_t read(std::uint64_t offset, std::span<char> into) = 0;
  // A write that fails may have written some of the bytes.
  virtual void write(std::uint64_t offset, std::string_view bytes) = 0;
  virtual void truncate(std::uint64_t size) = 0;
  // If a sync fails, what was written since the last sync may be lost for good, even if it can still be read.
  virtual void sync() = 0;
  // A hint that these bytes will be synced soon.
  virtual void start_sync(std::uint64_t /*offset*/, std::uint64_t /*length*/) {}
};

// A change to a directory's entries is safe from a power cut only once that directory is synced.
class FileSystem {
 public:
  enum class Mode : std::uint8_t { read, write, create_or_empty };

  struct Space {
    std::uint64_t total = 0;
    std::uint64_t free = 0;
  };

  virtual ~FileSystem() = default;

  virtual std::unique_ptr<File> open(const std::string& path, Mode mode) = 0;
  // The names of the entries, sorted.
  virtual std::vector<std::string> list(const std::string& directory) = 0;
  virtual bool is_directory(const std::string& path) = 0;
  virtual void make_directory(const std::string& path) = 0;
  // Both paths are in the same directory. A file that exists at `to` is replaced.
  virtual void rename(const std::string& from, const std::string& to) = 0;
  // Removes a file or an empty directory. A path that does not exist is not an error.
  virtual void remove(const std::string& path) = 0;
  virtual void sync_directory(const std::string& path) = 0;

  virtual Space space(const std::string& directory) = 0;
  // Creates an empty file that reserves this much space until it is removed, if the file system supports
  // that.
  virtual void hold_space(const std::string& path, std::uint64_t bytes) = 0;
  // Both lock methods return null if somebody else holds the lock. A lock lasts until the result is destroyed
  // or the process ends.
  //
  // The lock on a directory is enforced on this machine only.
  virtual std::shared_ptr<void> lock_directory(const std::string& path) = 0;
  // The lock on a file is enforced on every machine that shares the file system. Mode::read takes a shared
  // lock. The other modes take an exclusive lock, and create the file if it is missing.
  virtual std::shared_ptr<void> lock_file(const std::string& path, Mode mode) = 0;

  bool has_file(const std::string& path) {
    try {
      open(path, Mode::read);
      return true;
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::not_found) throw;
      return false;
    }
  }
};

// `synced` is called with the duration of each sync, on the thread that synced.
std::unique_ptr<FileSystem> real_file_system(std::function<void(std::chrono::nanoseconds)> synced = nullptr);

}  // namespace fairlane::storage
