#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <variant>

#include "server/cluster/member/member_directory.hpp"

namespace fairlane::cluster {

// The one file of a memory queue that is sealed.
inline constexpr std::string_view image_file = "image";
// Whether it can be the name of one of a queue's files, and so leads nowhere else.
bool is_queue_file(std::string_view name);

// The partitions that are moving away from this broker, for their targets to fetch. Any thread may use it.
class OutgoingTransfers {
 public:
  struct Offer {
    std::uint64_t move = 0;
    bool durable = false;
    bool sealed = false;
    std::shared_ptr<const std::string> image;
    model::Outcome fault;
  };

  explicit OutgoingTransfers(const MemberDirectory& home) : home_(home) {}

  void replace(model::ByText<Offer> offers);
  // It waits for the disk.
  model::Result<v1::FetchResponse> fetch(const v1::FetchRequest& request) const;

 private:
  void list(const std::string& folder, v1::FetchResponse& response) const;
  std::string read(const std::string& path, std::uint64_t offset) const;

  const MemberDirectory& home_;
  mutable std::mutex mutex_;
  model::ByText<Offer> offers_;
};

}  // namespace fairlane::cluster
