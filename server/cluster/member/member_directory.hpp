#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <string>

#include "server/cluster/records/map.hpp"
#include "server/config/settings.hpp"
#include "server/storage/io/file_system.hpp"

namespace fairlane::cluster {

// What a member keeps in its data directory beside its queues. The broker has that locked. Any thread may use
// it, and its methods may throw a storage::Error.
class MemberDirectory {
 public:
  // Gives the directory an identity if it has none.
  explicit MemberDirectory(const config::Settings& settings);
  // Refuses a member's directory, for a broker without etcd.
  static void check_single(const config::Settings& settings);

  v1::Identity identity() const;
  // It is synced on return.
  void change_identity(const std::function<void(v1::Identity&)>& edit);
  // No other running broker has the same.
  std::string place() const;

  // An empty one if there is none that can be read.
  MapRef saved_map() const;
  void save(const Map& map) const;

  storage::FileSystem& files() const { return *files_; }
  std::string queues_path() const { return directory_ + "/queues"; }
  std::string folder_of(const std::string& partition) const { return queues_path() + "/" + partition; }
  // A partition that moves here is gathered in the first, which gets the second name once it is whole.
  std::string incoming(const std::string& partition) const;
  std::string arrived(const std::string& partition, std::uint64_t move) const;
  // Of the folders in queues/, whether it is one of those.
  static bool is_in_transit(std::string_view folder);
  void remove_folder(const std::string& path) const;
  // Moves a folder out of queues/, and returns where it is.
  std::string set_aside(const std::string& partition) const;

 private:
  void write(const std::string& name, const google::protobuf::Message& contents) const;

  const std::string directory_;
  const std::unique_ptr<storage::FileSystem> files_;
  mutable std::mutex mutex_;
  v1::Identity identity_;
};

}  // namespace fairlane::cluster
