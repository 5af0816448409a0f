#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <string>

#include "server/cluster/records/map.hpp"
#include "server/config/settings.hpp"
#include "server/storage/io/file_system.hpp"

namespace fairlane::cluster {

// What a member keeps in its data directory beside its queues. The broker holds the directory's lock. Any
// thread may use this class, and its methods may throw a storage::Error.
class MemberDirectory {
 public:
  // Gives the directory an identity if it has none.
  explicit MemberDirectory(const config::Settings& settings);
  // For a broker that starts without etcd: throws if the directory belongs to a cluster member.
  static void check_single(const config::Settings& settings);

  v1::Identity identity() const;
  // The new identity is synced when this returns.
  void change_identity(const std::function<void(v1::Identity&)>& edit);
  // Identifies the directory on this running machine. No two running brokers have the same value.
  std::string place() const;

  // Returns an empty map if no saved map can be read.
  MapRef saved_map() const;
  void save(const Map& map) const;

  storage::FileSystem& files() const { return *files_; }
  std::string queues_path() const { return directory_ + "/queues"; }
  std::string folder_of(const std::string& partition) const { return queues_path() + "/" + partition; }
  // A partition that moves here is copied into incoming(), which is renamed to arrived() once it is complete.
  std::string incoming(const std::string& partition) const;
  std::string arrived(const std::string& partition, std::uint64_t move) const;
  // Whether a folder in queues/ is an incoming() or an arrived() one.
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
