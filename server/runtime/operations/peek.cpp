#include "server/runtime/operations/peek.hpp"

#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

// The limit on a result. A single larger message is still returned.
constexpr std::uint32_t max_bytes = 2 << 20;

// Puts the loaded runs in the place of the entries that had none, and cuts the result short where one is
// missing or the bytes run out.
std::vector<core::Peeked> complete(const std::vector<core::Peeked>& found,
                                   const std::vector<core::Load::Loaded>& runs) {
  std::vector<core::Peeked> result;
  std::size_t bytes = 0;
  auto loaded = runs.begin();
  for (const core::Peeked& entry : found) {
    for (std::uint64_t left = entry.span.count; left > 0;) {
      core::Peeked part = entry;
      if (!entry.run) {
        if (loaded == runs.end()) return result;
        part.run = loaded++->run;
        part.slice = {part.run.get(), 0, part.run->count(), entry.span.failures, entry.span.delivered_before};
      }
      model::Slice& slice = part.slice;
      left -= slice.count();
      const std::uint32_t fitting =
          slice.run->prefix(slice.begin, slice.end, UINT64_MAX, static_cast<std::uint32_t>(max_bytes - bytes))
              .count;
      const bool cut = fitting < slice.count();
      slice.end = slice.begin + fitting;
      bytes += slice.run->encoded(slice.begin, slice.end).size() + part.client.size() + part.source.size();
      if (bytes <= max_bytes || result.empty()) result.push_back(std::move(part));
      if (cut || bytes > max_bytes) return result;
    }
  }
  return result;
}

}  // namespace

void peek(const QueueRef& queue, const PeekRequest& request,
          const std::function<void(model::Result<std::vector<core::Peeked>>)>& done) {
  Shard& shard = queue->shard;
  core::Queue* state = shard.open(queue);
  if (state == nullptr) return done(Shard::why_closed(*queue));
  std::vector<core::Peeked> found;
  const auto refusal = state->inspect(
      request.scope, shard.now(), [&](const core::Inspection& inspection, const core::Selection& selection) {
        found = inspection.peek(selection, request.after, request.most);
      });
  if (refusal) return done(*refusal);

  std::vector<core::Load> loads{{.max_bytes = max_bytes}};
  for (const core::Peeked& entry : found) {
    if (!entry.run) loads.front().spans.push_back(entry.span);
  }
  if (loads.front().spans.empty()) return done(complete(found, {}));
  // Disk work runs in order, so these messages are read before any later ack can remove them.
  queue->files->load(
      std::move(loads), shard.memory(),
      [&shard, found = std::move(found), done](std::vector<core::Load> loaded,
                                               const model::Outcome& failure) {
        model::Result<std::vector<core::Peeked>> result =
            failure ? model::Result<std::vector<core::Peeked>>(*failure)
                    : complete(found, loaded.front().runs);
        shard.post([done, result = std::move(result)](Shard&) mutable { done(std::move(result)); });
      });
}

}  // namespace fairlane::runtime
