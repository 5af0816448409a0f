#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "server/storage/format/log_clock.hpp"
#include "server/storage/io/file_system.hpp"

namespace fairlane::storage {

// The directory under --data-dir: its lock, its version, its queues' folders and its free space. Any thread
// may use it.
class DataDirectory {
 public:
  enum class Use : std::uint8_t {
    // Creates or upgrades it if need be, and clears away what a crash left.
    serve,
    // Changes nothing by itself.
    examine,
  };

  struct Options {
    std::string path;
    // Zero fits it to the file system.
    std::uint64_t segment_bytes = 0;
    std::uint32_t max_producers = 0;
    // Told of what was wrong and has been dealt with.
    std::function<void(const std::string&)> warn = [](const std::string&) {};
    std::function<Clocks()> clocks = real_clocks;
  };

  DataDirectory(FileSystem& file_system, Options options, Use use);

  FileSystem& files() const { return files_; }
  const Options& options() const { return options_; }

  // For Use::examine, before the first change: keeps out other readers and older versions of fairlaned.
  void prepare_for_writing();

  // Those that have a folder, or an entry in the catalog.
  std::vector<std::string> queue_names() const;
  std::string catalog_path() const { return options_.path + "/catalog"; }
  std::string queues_path() const { return options_.path + "/queues"; }
  // These throw for a name that could lead anywhere else.
  std::string queue_path(const std::string& name) const;
  // The name of its file in the catalog.
  static std::string catalog_file(const std::string& name);
  // Where the queue's folder is while it is made or removed.
  std::string scratch_path(const std::string& name) const;
  // A folder of files, if it exists.
  void remove_folder(const std::string& path) const;
  // With its missing parents, and synced.
  void make_directories(const std::string& path) const;

  // Call it after a change, and now and then for the changes of other programs.
  void measure_space();
  std::uint64_t free_bytes() const { return free_bytes_; }
  // Two segments stay free, for acks and for compaction.
  std::uint64_t free_for_messages() const;
  // Dead space is then reclaimed without delay.
  bool low_on_space() const { return free_for_messages() < 4 * options_.segment_bytes; }
  // Frees the space that is held for when another program has filled the disk. False if it is gone already.
  bool release_reserve();

 private:
  void take_file_lock(FileSystem::Mode mode);
  // Zero for a directory that no broker has used.
  std::uint32_t read_version() const;
  void write_version();
  void sync_ancestors() const;
  std::string lock_path() const { return options_.path + "/lock"; }
  std::string reserve_path() const { return options_.path + "/reserve"; }

  FileSystem& files_;
  Options options_;
  std::shared_ptr<void> directory_lock_;
  std::shared_ptr<void> file_lock_;
  bool writable_ = false;
  std::atomic<std::uint64_t> free_bytes_{0};
  std::mutex space_mutex_;
  bool keeps_reserve_;
  bool has_reserve_ = false;
};

}  // namespace fairlane::storage
