// A file system in memory that keeps only the promises that POSIX makes.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <random>
#include <set>

#include "server/storage/io/file_system.hpp"

namespace fairlane::testing {

class FakeFileSystem final : public storage::FileSystem {
 public:
  // Far smaller than a real disk's sectors, so that even small records can be torn.
  static constexpr std::size_t sector_bytes = 32;

  explicit FakeFileSystem(std::uint64_t seed = 1);

  // The state that another process finds after this one is killed. Nothing is lost, and nothing more is
  // synced.
  std::unique_ptr<FakeFileSystem> after_kill() const;
  // Each unsynced sector and each unsynced change to a directory survives or not, whatever the others do.
  std::unique_ptr<FakeFileSystem> after_power_cut();

  // Called before each call that changes something.
  std::function<void()> before_change;
  // The chance that a call fails. A write then stores a part, and a sync loses some sectors for good.
  double failure_rate = 0;
  std::uint64_t capacity = 1 << 30;
  // Injected faults that make syncs do nothing.
  bool ignores_file_syncs = false;
  bool ignores_directory_syncs = false;

  // contents() returns every file by its path. overwrite() changes a file directly, and counts as synced.
  std::map<std::string, std::string> contents() const;
  void overwrite(const std::string& path, const std::string& bytes);
  std::uint64_t used_bytes() const;

  std::unique_ptr<storage::File> open(const std::string& path, Mode mode) override;
  std::vector<std::string> list(const std::string& directory) override;
  bool is_directory(const std::string& path) override;
  void make_directory(const std::string& path) override;
  void rename(const std::string& from, const std::string& to) override;
  void remove(const std::string& path) override;
  void sync_directory(const std::string& path) override;
  Space space(const std::string& directory) override;
  void hold_space(const std::string& path, std::uint64_t bytes) override;
  std::shared_ptr<void> lock_directory(const std::string& path) override;
  std::shared_ptr<void> lock_file(const std::string& path, Mode mode) override;

 private:
  class OpenFile;
  using NodeId = std::size_t;
  using Entries = std::map<std::string, NodeId>;

  // A change to a directory, which removes the name `from` and gives `node` the name `to`. Either may be
  // empty.
  struct Move {
    std::string from;
    std::string to;
    NodeId node;

    void apply(Entries& to_entries) const;
  };

  struct Node {
    bool directory = false;
    Entries entries;
    Entries synced_entries;
    std::vector<Move> unsynced_moves;
    std::string bytes;
    std::string synced_bytes;
    std::set<std::size_t> unsynced_sectors;
    std::uint64_t held_bytes = 0;
  };

  struct Place {
    Node& directory;
    std::string name;
  };

  bool chance(double probability) { return std::uniform_real_distribution<>()(random_) < probability; }
  bool fails() { return failure_rate > 0 && chance(failure_rate); }
  // Announces a change, and returns whether it is to fail.
  bool begin_change();
  void change_or_fail(const std::string& path);
  std::optional<NodeId> find(const std::string& path) const;
  Node& existing(const std::string& path);
  Place place_of(const std::string& path);
  NodeId create(const std::string& path, bool directory);
  static void record(Node& directory, Move move);
  static void resize(Node& file, std::uint64_t size);
  void write_back(Node& file, double share);
  void visit_files(NodeId node, const std::string& path,
                   const std::function<void(const std::string&, const Node&)>& visit) const;

  std::mt19937_64 random_;
  // The first node is the root directory.
  std::map<NodeId, Node> nodes_;
  std::map<std::string, std::weak_ptr<void>> locks_;
};

}  // namespace fairlane::testing
