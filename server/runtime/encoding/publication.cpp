#include "server/runtime/encoding/publication.hpp"

namespace fairlane::runtime {

core::Publication to_publication(const model::PublishRequest& request,
                                 std::span<const model::PublishRequest::Batch> batches,
                                 std::string_view default_source, const NodeMemory& memory) {
  core::Publication publication;
  publication.producer_id = request.producer_id;
  publication.sequence = request.sequence;
  publication.batches().reserve(batches.size());
  for (const model::PublishRequest::Batch& batch : batches) {
    const std::span ends = request.ends_of(batch);
    void* allocation = memory.allocate(model::Run::allocation_size(ends.size(), ends.back()));
    const auto copy = [&](char* out) { request.messages_of(batch).copy_to(out); };
    publication.add(batch.source.empty() ? default_source : batch.source,
                    model::Run::create(allocation, ends, copy), batch.delay);
  }
  return publication;
}

model::PublishRequestRef to_request(std::string queue, core::Publication publication) {
  const auto owner = std::make_shared<const std::pair<std::string, core::Publication>>(
      std::move(queue), std::move(publication));
  auto request = std::make_shared<model::PublishRequest>();
  request->owner = owner;
  request->queue = owner->first;
  for (const core::Publication::Batch& batch : owner->second.batches()) {
    const model::Run& run = *batch.run;
    request->batches.push_back({owner->second.source(batch), model::Rope(run.encoded(0, run.count())),
                                static_cast<std::uint32_t>(request->ends.size()), run.count(), batch.delay});
    for (std::uint32_t i = 1; i <= run.count(); ++i)
      request->ends.push_back(static_cast<std::uint32_t>(run.encoded(0, i).size()));
  }
  return request;
}

}  // namespace fairlane::runtime
