// All that storage asks of the operating system. Every method may throw an Error.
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
  // Fills `into`, unless the file ends first.
  virtual std::size_t read(std::uint64_t offset, std::span<char> into) = 0;
  // One that fails may have written a part.
  virtual void write(std::uint64_t offset, std::string_view bytes) = 0;
  virtual void truncate(std::uint64_t size) = 0;
  // After a failure, what was written since the last sync may be lost for good, even if it still reads back.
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
  // Sorted.
  virtual std::vector<std::string> list(const std::string& directory) = 0;
  virtual bool is_directory(const std::string& path) = 0;
  virtual void make_directory(const std::string& path) = 0;
  // Within one directory. It replaces a file.
  virtual void rename(const std::string& from, const std::string& to) = 0;
  // A file or an empty directory, if it exists.
  virtual void remove(const std::string& path) = 0;
  virtual void sync_directory(const std::string& path) = 0;

  virtual Space space(const std::string& directory) = 0;
  // Makes an empty file that holds this much space until it is removed, where the file system can.
  virtual void hold_space(const std::string& path, std::uint64_t bytes) = 0;
  // These return null if somebody else has the lock. It lasts until the result is destroyed or the process
  // ends. A directory's lock holds on this machine only.
  virtual std::shared_ptr<void> lock_directory(const std::string& path) = 0;
  // A file's holds on every machine that shares the file system. Readers share it; any other mode creates the
  // file if need be.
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

// `synced` is told how long each sync took, on the thread that made it.
std::unique_ptr<FileSystem> real_file_system(std::function<void(std::chrono::nanoseconds)> synced = nullptr);

}  // namespace fairlane::storage
