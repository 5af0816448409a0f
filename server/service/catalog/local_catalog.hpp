#pragma once

#include <atomic>
#include <deque>
#include <mutex>
#include <shared_mutex>

#include "server/runtime/broker.hpp"
#include "server/service/catalog/catalog.hpp"

namespace fairlane::service {

// The catalog of a single broker. It has no file of its own: each partition stores its queue's config.
//
// A change is decided at once, on the caller's thread. An update counts only once it is stored, so later
// changes wait for it, except those that create a queue in order to use it.
class LocalCatalog final : public Catalog {
 public:
  // Lists the partitions that the broker has recovered, and completes any change that a crash has
  // interrupted.
  explicit LocalCatalog(runtime::Broker& broker);
  // It waits for the disk to answer the changes that are under way.
  ~LocalCatalog() override;

  EntryRef find(std::string_view queue) const override;
  std::vector<EntryRef> list(std::string_view after, std::size_t most, const Visible& visible) const override;
  std::uint64_t version() const override { return version_; }
  void change(Edit edit, Confirm confirm, Finished done) override;
  const std::string& broker_name() const override { return no_name_; }

 private:
  class Change;
  class Join;
  using JoinRef = std::shared_ptr<Join>;

  void adopt(const std::string& name, const std::vector<runtime::QueueRef>& stored);
  void end_update();

  // These need `change_mutex_`. They tell `join` of the work that they give the disk.
  void add(QueueConfig config, const JoinRef& join);
  void update(const QueueConfig& config, const JoinRef& join);
  void remove(const std::string& name, const JoinRef& join);
  void set_entry(const QueueConfig& config, std::uint64_t generation);
  std::vector<runtime::QueueRef> partitions_of(const QueueConfig& config) const;

  runtime::Broker& broker_;
  const std::string no_name_;
  std::atomic<std::uint64_t> version_{1};

  // Held while a change is decided and applied.
  std::mutex change_mutex_;
  bool updating_ = false;
  std::deque<std::function<void()>> waiting_changes_;
  // The number of partitions of each queue whose files are being removed.
  std::multimap<std::string, std::uint32_t> removing_;

  // Writing takes both locks.
  mutable std::shared_mutex entries_mutex_;
  ByText<EntryRef> entries_;

  std::atomic<int> changes_under_way_{0};
};

}  // namespace fairlane::service
