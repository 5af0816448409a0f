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

// The files of one queue. Its methods wait for the disk and may throw an Error. Only one thread at a time may
// call them.
class QueueStore {
 public:
  struct Opened {
    std::unique_ptr<QueueStore> store;
    core::Recovered contents;
  };

  // Makes a new queue, which is not on the disk until define(). `salt` should come from random_salt().
  QueueStore(DataDirectory& directory, model::QueueConfig config, std::uint64_t salt);
  // Recovers a stored queue. `name` is one of DataDirectory::queue_names().
  static Opened open(DataDirectory& directory, const std::string& name);
  ~QueueStore();

  const model::QueueConfig& config() const { return config_; }
  std::uint64_t disk_bytes() const;

  // Creates the queue's folder and its catalog entry. It does nothing once it has succeeded. commit() and
  // maintain() call it too.
  void define();
  // Stores a new config. If that fails, the old config stays in force and define() restores its file.
  void redefine(model::QueueConfig config);
  // Returns once the commit is synced. After an Error of the kind `no_space`, no part of it is stored.
  void commit(const core::Commit& commit);
  // Reads messages back from the log. `allocate` works like malloc.
  void load(std::vector<core::Load>& loads, const std::function<void*(std::size_t)>& allocate);
  // Does a short step of background work, and returns the time at which the next is due. A commit, a shortage
  // of space or a step of the wall clock makes it due again.
  model::Time maintain(model::Time now);
  // Deletes the queue from the disk. No other method may be called afterwards.
  void remove();
  // Deletes a queue that is not open, or whose folder is missing.
  static void discard(DataDirectory& directory, const std::string& name);

 private:
  struct OpenLog;

  // Runs `action`. If the disk is full, it may free the reserve and try again. If a segment is damaged, it
  // makes sure that the next start finds the damage too.
  template <class Action>
  void guarded(bool may_use_reserve, Action action);
  static void clear_scratch(DataDirectory& directory, const std::string& name);
  void make_folder();
  ClockReading read_clock() const;
  // Returns false if it has to be tried again.
  bool record_clock_step();
  // Upgrades the definition and updates the catalog, where either is needed. The second form ignores a
  // failure, and leaves the work for a later call.
  void register_folder();
  void try_to_register_folder();
  void replace_definition(const model::QueueConfig& config);

  DataDirectory& directory_;
  model::QueueConfig config_;
  std::unique_ptr<OpenLog> open_;
  // The steps of define(): the folder has its real name, that name is synced, and the catalog is updated.
  bool named_ = false;
  bool folder_made_ = false;
  bool defined_ = false;
  // The definition on the disk may be one that redefine() has reported as failed.
  bool definition_unknown_ = false;
  // The definition has an older format, so an older fairlaned would still accept the folder.
  bool outdated_ = false;
  // The catalog is up to date: it has the config if the queue is durable, and no entry otherwise.
  bool in_catalog_ = false;
};

}  // namespace fairlane::storage
