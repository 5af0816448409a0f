// PublishRequests on their way to partitions.
#pragma once

#include <string_view>
#include <vector>

#include "server/routing/leg.hpp"
#include "server/wire/publish_scanner.hpp"

namespace fairlane::routing {

// The partition of a source. It is documented, so it never changes.
std::uint32_t partition_of(std::string_view client, std::string_view source, std::uint32_t partitions);

// The queue that a PublishRequest names, without a look at its batches. Empty if it is malformed.
std::string queue_named_in(const Rope& request);

struct Split {
  std::string_view client;
  std::string_view default_source;
  std::uint32_t partitions = 1;
  // Each partition has to see each sequence, if only in a request without messages.
  bool to_all = false;

  // The request that the scanner has accepted, as one for each partition that gets any.
  std::vector<std::pair<std::uint32_t, Frame>> of(const frontend::PublishScanner& scanner,
                                                  const Rope& request, const Frame::Owner& owner) const;
};

Frame encode_request(std::string_view queue, const core::Publication& publication);

}  // namespace fairlane::routing
