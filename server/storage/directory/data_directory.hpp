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
    // Creates or upgrades the directory if necessary, and removes what a crash has left behind.
    serve,
    // Changes nothing until prepare_for_writing() is called.
    examine,
  };

  struct Options {
    std::string path;
    // Zero chooses a size that suits the size of the file system.
    std::uint64_t segment_bytes = 0;
    std::uint32_t max_producers = 0;
    // Called with a description of each problem that the storage has dealt with by itself.
    std::function<void(const std::string&)> warn = [](const std::string&) {};
    std::function<Clocks()> clocks = real_clocks;
  };

  DataDirectory(FileSystem& file_system, Options options, Use use);

  FileSystem& files() const { return files_; }
  const Options& options() const { return options_; }

  // With Use::examine, call this before the first change. It takes the exclusive lock, and upgrades the
  // directory so that older versions of fairlaned refuse it.
  void prepare_for_writing();

  // The queues that have a folder or an entry in the catalog.
  std::vector<std::string> queue_names() const;
  std::string catalog_path() const { return options_.path + "/catalog"; }
  std::string queues_path() const { return options_.path + "/queues"; }
  // The next three methods throw for a name that could lead outside the directory.
  std::string queue_path(const std::string& name) const;
  // The name of the queue's file in the catalog.
  static std::string catalog_file(const std::string& name);
  // The path that the queue's folder has while it is being created or removed.
  std::string scratch_path(const std::string& name) const;
  // Removes a folder with its contents, if it exists.
  void remove_folder(const std::string& path) const;
  // Creates a directory and its missing parents, and syncs them.
  void make_directories(const std::string& path) const;

  // Updates free_bytes(). Call it after each change, and periodically to notice what other programs have
  // done.
  void measure_space();
  std::uint64_t free_bytes() const { return free_bytes_; }
  // The space that new messages may use. The size of two segments is kept free for acks and compaction.
  std::uint64_t free_for_messages() const;
  // While this is true, compaction reclaims space without its usual delay.
  bool low_on_space() const { return free_for_messages() < 4 * options_.segment_bytes; }
  // Frees the space that is reserved in case another program fills the disk. Returns false if there is none.
  bool release_reserve();

 private:
  void take_file_lock(FileSystem::Mode mode);
  // Returns zero for a directory that no broker has used.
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
