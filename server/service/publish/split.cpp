#include "server/service/publish/split.hpp"

#include <fmt/core.h>

#include "server/service/routing.hpp"

namespace fairlane::service {

Result<std::vector<RequestPart>> split(const PublishRequest& request, const Caller& caller,
                                       std::size_t partitions) {
  if (partitions == 1) return std::vector<RequestPart>(1);
  const bool numbered = request.sequence != 0;
  // Our clients ask with such a request whether its predecessors are stored, which no partition can tell.
  if (numbered && caller.sparse_sequences && request.batches.empty()) {
    return Refusal{
        Reason::partly_stored,
        fmt::format(
            "queue {} has partitions, and cannot tell which of the unconfirmed requests it has stored",
            quote(request.queue))};
  }
  std::vector<std::vector<PublishRequest::Batch>> shares(partitions);
  for (const PublishRequest::Batch& batch : request.batches)
    shares[partition_of(caller.client, batch.source.empty() ? caller.default_source : batch.source,
                        partitions)]
        .push_back(batch);

  // A partition that checks for gaps has to see each sequence, if only in a request without messages.
  const bool to_all = numbered && !caller.sparse_sequences;
  std::vector<RequestPart> parts;
  for (std::uint32_t partition = 0; partition < partitions; ++partition) {
    if (to_all || !shares[partition].empty()) parts.push_back({partition, std::move(shares[partition])});
  }
  if (parts.empty()) parts.emplace_back();
  return parts;
}

// A client answers some refusals by sending other messages under the same sequence. A partition that has
// stored its part would take those for duplicates.
Refusal partly_stored(Refusal refusal) {
  using enum Reason;
  const bool final = refusal.reason == invalid_argument || refusal.reason == request_too_large ||
                     refusal.reason == too_many_sources || refusal.reason == message_too_large ||
                     refusal.reason == invalid_name || refusal.reason == malformed_request;
  if (final) refusal.reason = Reason::partly_stored;
  refusal.message += "; other partitions may have stored their messages";
  return refusal;
}

}  // namespace fairlane::service
