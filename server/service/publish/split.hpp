#pragma once

#include <vector>

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// The batches of a request that one partition gets.
struct RequestPart {
  std::uint32_t partition = 0;
  // Unset means all.
  std::optional<std::vector<PublishRequest::Batch>> some;

  Batches batches_of(const PublishRequest& request) const { return some ? *some : request.batches; }
};

// There is always at least one part, as even a request without messages has to be confirmed.
Result<std::vector<RequestPart>> split(const PublishRequest& request, const Caller& caller,
                                       std::size_t partitions);

// For the refusal of one partition, when others may have stored their parts.
Refusal partly_stored(Refusal refusal);

}  // namespace fairlane::service
