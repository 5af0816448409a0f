// How a memory queue takes its messages to another broker.
#include <algorithm>
#include <set>

#include "server/core/queue.hpp"

namespace fairlane::core {
namespace {

using Unacked = std::pair<Slice, const Group*>;

// Cuts the slices of one run wherever any of them begins or ends.
void export_run(std::span<const Unacked> slices, const Timeline& timeline,
                const std::function<void(const TransferBatch&)>& visit) {
  Run& run = *slices.front().first.run;
  // For a run without a delay, ready_at is the exact time of publication.
  const Time published = std::min(run.ready_at, timeline.latest(run.first_id));
  std::set<std::uint32_t> cuts;
  for (const auto& [slice, group] : slices) cuts.insert({slice.begin, slice.end});
  std::vector<Unacked> open;
  for (auto cut = cuts.begin(), end = std::next(cut); end != cuts.end(); cut = end++) {
    std::erase_if(open, [&](const Unacked& entry) { return entry.first.end == *cut; });
    for (; !slices.empty() && slices.front().first.begin == *cut; slices = slices.subspan(1))
      open.push_back(slices.front());
    TransferBatch batch{run.source->client->name, run.source->name, {&run, *cut, *end}, published};
    for (const auto& [slice, group] : open)
      batch.histories.push_back({group->context.number, slice.failures, slice.delivered_before,
                                 group->last_failures().within(span_of(batch.slice))});
    if (!open.empty()) visit(batch);
  }
}

}  // namespace

void Queue::export_messages(const std::function<void(const TransferBatch&)>& visit) const {
  std::vector<Unacked> all;
  for (const auto& group : backlog_->groups()) {
    group->for_each_outside_lane([&](const OutsideLane& outside) {
      all.emplace_back(outside.slice, group.get()).first.delivered_before = true;
    });
    Selection().for_each_source(clients_, [&](Source& source) {
      const Lane* lane = source.find_lane(group->context.slot);
      if (lane == nullptr) return;
      lane->waiting.for_each([&](const Slice& slice) {
        all.emplace_back(slice, group.get());
        return true;
      });
    });
  }
  std::sort(all.begin(), all.end(), [](const Unacked& one, const Unacked& other) {
    return std::pair(one.first.first_id(), one.second->context.number) <
           std::pair(other.first.first_id(), other.second->context.number);
  });
  for (auto first = all.begin(); first != all.end();) {
    const auto end = std::find_if(first, all.end(),
                                  [&](const Unacked& entry) { return entry.first.run != first->first.run; });
    export_run({first, end}, backlog_->timeline(), visit);
    first = end;
  }
}

void Queue::import_messages(const TransferBatch& batch, const Now& now) {
  Run& run = *batch.slice.run;
  const std::uint64_t bytes = run.size(0, run.count());
  clients_.hold(clients_.add_messages(clients_.restore(batch.client), batch.source, run.count(), bytes), run);
  clients_.note_delay(std::max(run.ready_at - now.steady, Duration::zero()));
  backlog_->add_imported(batch, bytes, now.steady);
  backlog_->remove_empty_sources(now.steady);
}

void Queue::resume_from(MessageId next_id, const Producers& producers) {
  next_id_ = next_id;
  deduplication_.restore(producers);
}

}  // namespace fairlane::core
