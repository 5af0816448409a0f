#pragma once

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// The partitions on this broker's shards.
class LocalHost final : public PartitionHost {
 public:
  Result<std::unique_ptr<Partition>> open(const ContextRef& context, PartitionAddress address) override;
  void report(const ContextRef& context, std::vector<PartitionAddress> partitions, Detail detail,
              std::uint64_t revision, Reported done) override;
};

}  // namespace fairlane::service
