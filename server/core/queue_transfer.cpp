// How a memory queue takes its messages to another broker.
#include <algorithm>
#include <set>

#include "server/core/queue.hpp"

namespace fairlane::core {
namespace {

using Unacked = std::pair<Slice, const Group*>;

// Cuts the slices of one run wherever any of them begins or ends.
void pack_run(std::span<const Unacked> slices, const Timeline& timeline,
              const std::function<void(const TransferBatch&)>& visit) {
  Run& run = *slices.front().first.run;
  // The first is exact for a run without a delay.
  const Time published = std::min(run.ready_at, timeline.latest(run.first_id));
  std::set<std::uint32_t> cuts;
  for (const auto& [slice, group] : slices) cuts.insert({slice.begin, slice.end});
  std::vector<Unacked> open;
  for (auto cut = cuts.begin(), end = std::next(cut); end != cuts.end(); cut = end++) {
    std::erase_if(open, [&](const Unacked& entry) { return entry.first.end == *cut; });
    for (; !slices.empty() && slices.front().first.begin == *cut; slices = slices.subspan(1))
      open.push_back(slices.front());
    TransferBatch parcel{run.source->client->name, run.source->name, {&run, *cut, *end}, published};
    for (const auto& [slice, group] : open)
      parcel.histories.push_back({group->number, slice.failures, slice.handed_out_before,
                                  group->last_failures().within(span_of(parcel.slice))});
    if (!open.empty()) visit(parcel);
  }
}

}  // namespace

void Queue::pack(const std::function<void(const TransferBatch&)>& visit) const {
  std::vector<Unacked> all;
  for (const auto& group : backlog_->groups()) {
    group->for_each_aside([&](const Group::Aside& aside) {
      all.emplace_back(aside.slice, group.get()).first.handed_out_before = true;
    });
    Selection().for_each_source(clients_, [&](Source& source) {
      const Lane* lane = source.find_lane(group->slot);
      if (lane == nullptr) return;
      lane->waiting.for_each([&](const Slice& slice) {
        all.emplace_back(slice, group.get());
        return true;
      });
    });
  }
  std::sort(all.begin(), all.end(), [](const Unacked& one, const Unacked& other) {
    return std::pair(one.first.first_id(), one.second->number) <
           std::pair(other.first.first_id(), other.second->number);
  });
  for (auto first = all.begin(); first != all.end();) {
    const auto end = std::find_if(first, all.end(),
                                  [&](const Unacked& entry) { return entry.first.run != first->first.run; });
    pack_run({first, end}, backlog_->timeline(), visit);
    first = end;
  }
}

void Queue::unpack(const TransferBatch& parcel, const Now& now) {
  Run& run = *parcel.slice.run;
  const std::uint64_t bytes = run.size(0, run.count());
  clients_.hold(clients_.add_messages(clients_.restore(parcel.client), parcel.source, run.count(), bytes),
                run);
  clients_.note_delay(std::max(run.ready_at - now.steady, Duration::zero()));
  backlog_->take_over(parcel, bytes, now.steady);
  backlog_->reap(now.steady);
}

void Queue::resume_from(MessageId next_id, const Producers& producers) {
  next_id_ = next_id;
  deduplication_.restore(producers);
}

}  // namespace fairlane::core
