#pragma once

#include <memory>
#include <mutex>
#include <string>

#include "server/cluster/member/member_directory.hpp"

namespace fairlane::cluster {

// A frozen memory queue is offered as a single file of this name, which holds its snapshot.
inline constexpr std::string_view snapshot_file = "image";
// Whether this is a valid name for a queue's file. Such a name cannot point outside the queue's folder.
bool is_queue_file(std::string_view name);

// The partitions that are moving away from this broker, for their targets to fetch. Any thread may use it.
class OutgoingTransfers {
 public:
  struct Transfer {
    std::uint64_t move = 0;
    bool durable = false;
    // The owner has stopped serving the partition. FetchResponse calls this `sealed`.
    bool frozen = false;
    std::shared_ptr<const std::string> snapshot;
    model::Outcome fault;
  };

  explicit OutgoingTransfers(const MemberDirectory& directory) : directory_(directory) {}

  void replace(model::ByText<Transfer> transfers);
  // Blocks while it reads from the disk.
  model::Result<v1::FetchResponse> fetch(const v1::FetchRequest& request) const;

 private:
  void list(const std::string& folder, v1::FetchResponse& response) const;
  std::string read(const std::string& path, std::uint64_t offset) const;

  const MemberDirectory& directory_;
  mutable std::mutex mutex_;
  model::ByText<Transfer> transfers_;
};

}  // namespace fairlane::cluster
