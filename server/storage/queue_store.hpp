#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "server/core/durability/journal.hpp"
#include "server/model/queue_config.hpp"
#include "server/storage/directory/data_directory.hpp"

namespace fairlane::storage {

// One queue's files. Its methods wait for the disk and may throw an Error; one thread at a time calls them.

class QueueStore {
 public:
  struct Opened {
    std::unique_ptr<QueueStore> store;
    core::Recovered contents;
  };

  // A new queue, which is not on the disk until define(). The salt is random.
  QueueStore(DataDirectory& directory, model::QueueConfig config, std::uint64_t salt);
  // One of DataDirectory::queue_names().
  static Opened open(DataDirectory& directory, const std::string& name);
  ~QueueStore();

  const model::QueueConfig& config() const { return config_; }
  std::uint64_t disk_bytes() const;

  // Does nothing once it has succeeded. commit() and maintain() call it too.
  void define();
  // If this fails the config stays as it was, and define() puts the file right.
  void redefine(model::QueueConfig config);
  // Returns once it is synced. Nothing of it is stored after an Error of the kind `no_space`.
  void commit(const core::Commit& commit);
  // `allocate` is as malloc.
  void load(std::vector<core::Load>& loads, const std::function<void*(std::size_t)>& allocate);
  // Does a short step of upkeep, and returns when the next is due. Commits, tight space and a step of
  // the wall clock make it due again.
  model::Time maintain(model::Time now);
  // For good. Nothing may follow.
  void remove();
  // The same for a queue that is not open, or whose folder is missing.
  static void discard(DataDirectory& directory, const std::string& name);

 private:
  struct OpenLog;

  // Frees the reserve and tries again if the disk is full, and makes sure that damage is found again.
  template <class Action>
  void guarded(bool may_use_reserve, Action action);
  static void clear_scratch(DataDirectory& directory, const std::string& name);
  void make_folder();
  ClockReading read_clock() const;
  // False if it has to be tried again.
  bool record_clock_step();
  // Does what `outdated_` and `in_catalog_` say is left to do. The second form leaves a failure for later.
  void register_folder();
  void try_to_register_folder();
  void replace_definition(const model::QueueConfig& config);

  DataDirectory& directory_;
  model::QueueConfig config_;
  std::unique_ptr<OpenLog> open_;
  // The folder has its name; that is synced; and the catalog has followed.
  bool named_ = false;
  bool folder_made_ = false;
  bool defined_ = false;
  // The definition on the disk may be one that was refused.
  bool definition_unknown_ = false;
  // The definition is of an older format, so an older fairlaned would still take the folder for one of its
  // own.
  bool outdated_ = false;
  // The catalog has the config of a durable queue, and nothing of a memory queue.
  bool in_catalog_ = false;
};

}  // namespace fairlane::storage
