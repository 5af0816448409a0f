#include "server/core/dispatch/backlog.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::core {

Backlog::Backlog(const Parts& parts) : parts_(parts) { add_groups(); }

Group* Backlog::find(GroupNumber number) const {
  const auto found = std::find_if(groups_.begin(), groups_.end(),
                                  [&](const auto& group) { return group->context.number == number; });
  return found == groups_.end() ? nullptr : found->get();
}

bool Backlog::has_consumers() const {
  return std::any_of(groups_.begin(), groups_.end(),
                     [](const auto& group) { return group->consumers().size() > 0; });
}

void Backlog::add_groups() {
  for (const auto& [name, number] : parts_.config.groups) {
    if (find(number) != nullptr) continue;
    Slot slot = 0;
    while (std::any_of(groups_.begin(), groups_.end(),
                       [&](const auto& group) { return group->context.slot == slot; }))
      ++slot;
    const GroupContext context{number,         slot,  parts_.config, parts_.limits,
                               parts_.clients, *this, parts_.pager};
    groups_.push_back(std::make_unique<Group>(name, context, parts_.dead_letters));
    unacked_.resize(std::max(unacked_.size(), slot + 1));
    if (parts_.commits != nullptr) parts_.commits->add_group(number);
  }
  std::sort(groups_.begin(), groups_.end(),
            [](const auto& one, const auto& other) { return one->context.number < other->context.number; });
}

void Backlog::remove_group(Group& group, Time now) {
  group.end_consumers({Reason::unknown_group, fmt::format("group {} of queue {} was removed",
                                                          quote(group.name), quote(parts_.config.name))},
                      now);
  purge(&group, {}, now);
  for (Source* source : sources_of({})) {
    Lane* lane = source->find_lane(group.context.slot);
    if (lane != nullptr && parts_.pager != nullptr) parts_.pager->forget(*lane);
  }
  parts_.clients.clear(group.context.slot);
  if (parts_.commits != nullptr) parts_.commits->remove_group(group.context.number, now);
  std::erase_if(groups_, [&](const auto& other) { return other.get() == &group; });
  if (groups_.size() == 1) unacked_[groups_.front()->context.slot] = {};
}

void Backlog::reconfigure(Time now) {
  for (std::size_t i = groups_.size(); i-- > 0;) {
    const auto kept = parts_.config.groups.find(groups_[i]->name);
    if (kept == parts_.config.groups.end() || kept->second != groups_[i]->context.number)
      remove_group(*groups_[i], now);
  }
  add_groups();
  for (const auto& client : parts_.clients.all())
    client->set_quota(parts_.config.quota_of(client->name), now);
  for (const auto& group : groups_) group->reconfigure(now);

  if (parts_.config.message_ttl == Duration::zero()) {
    by_oldest_.clear();
    watches_ = {};
  } else if (watches_.empty()) {
    for (Source* source : sources_of({})) watch(*source, {});
  }
}

void Backlog::restore(Recovered& recovered, Time now) {
  timeline_ = std::move(recovered.timeline);
  for (; !recovered.sources.empty(); recovered.sources.pop_front()) {
    Recovered::Source& found = recovered.sources.front();
    Source& source = parts_.clients.add_messages(parts_.clients.restore(found.client), found.name,
                                                 found.messages, found.bytes);
    for (Recovered::Lane& stored : found.lanes) {
      Group& group = *find(stored.group);
      Lane& lane = parts_.clients.lane(source, group.context.slot);
      if (groups_.size() > 1) {
        stored.spans.for_each([&](const Span& span) {
          unacked_[group.context.slot].insert(span.first, span.count);
          return true;
        });
      }
      if (stored.spans.front().failures > 0) lane.probe = Lane::Probe::due;
      parts_.pager->restore(source, lane, std::move(stored.spans));
      for (FailedSpan& failed : stored.failures) group.restore_failure(source, lane, std::move(failed), now);
      group.added(lane, stored.messages, now);
    }
    watch(source, {});
  }
}

Lane& Backlog::lane_for(const Group& group, const Run& run) {
  if (groups_.size() > 1) unacked_[group.context.slot].insert(run.first_id, run.count());
  return parts_.clients.lane(*run.source, group.context.slot);
}

void Backlog::add(Run& run, std::uint64_t bytes, Time published, std::span<const GroupNumber> to, Time now) {
  bool taken = false;
  for (const auto& group : groups_) {
    if (std::find(to.begin(), to.end(), group->context.number) == to.end()) continue;
    taken = true;
    Lane& lane = lane_for(*group, run);
    if (parts_.pager != nullptr) {
      parts_.pager->append(lane, run, group->consumers().size() > 0, now);
    } else {
      parts_.clients.append_to_lane(lane, run);
    }
    group->added(lane, run.count(), now);
  }
  finish_adding(run, bytes, published, taken);
}

void Backlog::add_imported(const TransferBatch& batch, std::uint64_t bytes, Time now) {
  Run& run = *batch.slice.run;
  bool taken = false;
  for (const TransferBatch::History& history : batch.histories) {
    Group* group = find(history.group);
    if (group == nullptr) continue;
    taken = true;
    Lane& lane = lane_for(*group, run);
    if (lane.empty() && history.failures > 0) lane.probe = Lane::Probe::due;
    Slice& slice = parts_.clients.append_to_lane(lane, run);
    slice.failures = history.failures;
    slice.delivered_before = history.delivered_before;
    for (const FailedSpan& failed : history.last_failures)
      group->restore_failure(*run.source, lane, failed, now);
    group->added(lane, run.count(), now);
  }
  finish_adding(run, bytes, batch.published, taken);
}

void Backlog::finish_adding(Run& run, std::uint64_t bytes, Time published, bool taken) {
  if (!taken) return discard(run, bytes);
  Source& source = *run.source;
  if (run.kept == 0) parts_.clients.release(run);
  timeline_.add(run.first_id + run.count(), published);
  watch(source, run.first_id);
}

void Backlog::discard(Run& run, std::uint64_t bytes) {
  parts_.clients.release(run);
  free(*run.source, run.count(), bytes);
}

void Backlog::schedule_loaded(const std::vector<Lane*>& lanes, Time now) {
  for (const auto& group : groups_) {
    for (Lane* lane : lanes) {
      if (lane->paged_out->source->find_lane(group->context.slot) == lane) group->added(*lane, 0, now);
    }
    group->retry_loads();
  }
}

void Backlog::finished(const GroupContext& group, Source& source, const Span& span, const Run* run,
                       Time now) {
  // The size of a message that is on disk only is estimated as its source's average. The error is corrected
  // with the source's last message.
  const double average =
      run != nullptr ? 0 : static_cast<double>(source.bytes) / static_cast<double>(source.messages);
  const auto bytes_of = [&](const Span& part) {
    if (run == nullptr) return static_cast<std::uint64_t>(average * static_cast<double>(part.count));
    const auto begin = static_cast<std::uint32_t>(part.first - run->first_id);
    return run->size(begin, begin + static_cast<std::uint32_t>(part.count));
  };
  const std::uint64_t bytes = bytes_of(span);
  if (parts_.commits != nullptr) {
    const bool within_run = run != nullptr && span.first > run->first_id;
    parts_.commits->note_ack(group.number, {span.first, span.count, bytes}, within_run, now);
  }
  if (groups_.size() == 1) return free(source, span.count, bytes);

  unacked_[group.slot].erase(span.first, span.count);
  std::vector<Span> unwanted{span};
  for (const auto& other : groups_) unwanted = unacked_[other->context.slot].outside(unwanted);
  for (const Span& part : unwanted) free(source, part.count, bytes_of(part));
}

void Backlog::failed(const GroupContext& group, const FailedSpan& failed, Time now) {
  if (parts_.commits != nullptr) parts_.commits->note_failure(group.number, failed, now);
}

void Backlog::free(Source& source, std::uint64_t count, std::uint64_t bytes) {
  parts_.clients.remove_messages(source, count, bytes);
  if (source.messages == 0) empty_sources_.push_back(&source);
}

void Backlog::remove_empty_sources(Time now) {
  if (empty_sources_.empty()) return;
  for (Source* source : empty_sources_) {
    for (const auto& group : groups_) {
      Lane* lane = source->find_lane(group->context.slot);
      if (lane != nullptr && parts_.pager != nullptr) parts_.pager->forget(*lane);
    }
    unwatch(*source);
    parts_.clients.remove(*source, now);
  }
  empty_sources_.clear();
  if (empty_sources_.capacity() > 16'384) empty_sources_.shrink_to_fit();
  if (parts_.clients.messages() == 0) timeline_.clear();
}

std::vector<Source*> Backlog::sources_of(const Selection& selection) const {
  std::vector<Source*> sources;
  selection.for_each_source(parts_.clients, [&](Source& source) { sources.push_back(&source); });
  return sources;
}

std::uint64_t Backlog::purge(Group* group, const Selection& selection, Time now) {
  const std::vector<Source*> sources = sources_of(selection);
  std::uint64_t purged = 0;
  for (const auto& each : groups_) {
    if (group == nullptr || group == each.get())
      purged += each->remove(selection, sources, Disposition::purged, now);
  }
  remove_empty_sources(now);
  return purged;
}

void Backlog::watch(Source& source, MessageId from) {
  if (parts_.config.message_ttl == Duration::zero()) return;
  const auto [entry, is_new] = watches_.try_emplace(&source, Watch{from, last_watch_});
  if (!is_new) return;
  ++last_watch_;
  by_oldest_.emplace(entry->second, &source);
}

void Backlog::unwatch(Source& source) {
  if (watches_.empty()) return;
  if (const auto entry = watches_.extract(&source)) by_oldest_.erase(entry.mapped());
}

void Backlog::expire(const Now& now) {
  next_expiry_ = never;
  if (by_oldest_.empty()) return;
  const Duration ttl = parts_.config.message_ttl;
  const MessageId below = timeline_.published_by(now.steady - ttl);
  std::vector<Source*> due;
  while (!by_oldest_.empty() && by_oldest_.begin()->first.first < below)
    unwatch(*due.emplace_back(by_oldest_.begin()->second));

  for (const auto& group : groups_) {
    if (!due.empty()) group->remove({.below = below}, due, Disposition::expired, now.steady);
  }
  for (Source* source : due) {
    std::optional<MessageId> oldest;
    for (const auto& group : groups_) {
      const Lane* lane = source->find_lane(group->context.slot);
      if (lane == nullptr || (lane->empty() && !group->may_have_outside(*lane))) continue;
      const MessageId first = group->may_have_outside(*lane) ? below : lane->front().first;
      oldest = std::min(oldest.value_or(first), first);
    }
    if (oldest) watch(*source, *oldest);
  }
  remove_empty_sources(now.steady);

  if (by_oldest_.empty()) return;
  // A source may be watched for nothing but messages that are still on their way to the disk.
  const Time expiry = timeline_.latest(by_oldest_.begin()->first.first) + ttl;
  if (expiry > now.steady) next_expiry_ = expiry;
}

void Backlog::close(const Refusal& why, Time now) {
  for (const auto& group : groups_) group->end_consumers(why, now);
  for (const auto& group : groups_) group->drop_all();
}

}  // namespace fairlane::core
