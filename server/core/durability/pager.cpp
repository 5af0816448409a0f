#include "server/core/durability/pager.hpp"

#include <algorithm>

#include "common/check.hpp"

namespace fairlane::core {
namespace {

using namespace std::chrono_literals;

constexpr std::uint64_t least_load_bytes = 2 << 10;
constexpr std::uint64_t first_load_bytes = 16 << 10;
constexpr std::uint64_t most_load_bytes = 2 << 20;
constexpr std::uint8_t most_growth = 4;
// All loads that go to the disk together. It bounds how long a quiet client's load waits behind a flood's.
constexpr std::uint64_t batch_bytes = 4 << 20;
constexpr auto unused_for = 2s;
constexpr auto load_poll_interval = 10ms;
constexpr auto failure_backoff = 1s;

std::uint64_t typical_size(const Source& source) {
  return stored_bytes(source.messages, source.bytes) / source.messages;
}

}  // namespace

void Pager::append(Lane& lane, Run& run, bool has_consumers, Time now) {
  PagedOutMessages& paged_out = paged_out_of(*run.source, lane);
  // A lane learns of a delay only from a run in memory.
  if ((has_consumers || run.ready_at > now) && paged_out.spans.empty() &&
      (run.kept > 0 || has_room_for(run.source->client->cached_bytes, Clients::footprint(run)))) {
    if (lane.waiting.empty()) touch(lane, now);
    clients_.append_to_lane(lane, run);
    return;
  }
  paged_out.spans.push_back({run.first_id, run.count()});
  recount(paged_out);
}

void Pager::restore(Source& source, Lane& lane, SpanList spans) {
  PagedOutMessages& paged_out = paged_out_of(source, lane);
  paged_out.spans = std::move(spans);
  recount(paged_out);
}

PagedOutMessages& Pager::paged_out_of(Source& source, Lane& lane) {
  if (!lane.paged_out) {
    lane.paged_out = std::make_unique<PagedOutMessages>(source, lane);
    clients_.use_memory(*source.client, sizeof(PagedOutMessages));
  }
  return *lane.paged_out;
}

void Pager::pop_front(Lane& lane, std::uint64_t count) {
  lane.paged_out->spans.pop_front(count);
  recount(*lane.paged_out);
}

void Pager::reset_first_attempts(Lane& lane) {
  SpanList& spans = lane.paged_out->spans;
  SpanList first;
  first.push_back({spans.front().first, 1, 0, true, spans.front().suspicion});
  spans.pop_front(1);
  spans.prepend(std::move(first));
  recount(*lane.paged_out);
}

void Pager::forget(Lane& lane) {
  if (!lane.paged_out) return;
  PagedOutMessages* const gone = nullptr;
  for (std::vector<PagedOutMessages*>* entries : {&gathering_, &under_way_}) {
    if (lane.paged_out->loading) std::replace(entries->begin(), entries->end(), lane.paged_out.get(), gone);
  }
  clients_.use_memory(*lane.paged_out->source->client, -static_cast<std::int64_t>(sizeof(PagedOutMessages)));
  lane.paged_out.reset();
}

// A client gets at most as much of the cache as it leaves free, and the cache yields to the broker's other
// needs.
bool Pager::has_room_for(std::uint64_t held, std::uint64_t bytes) const {
  const std::uint64_t cached = clients_.cached_bytes() + bytes;
  return cached + held <= limits_.cache_bytes && cached <= budget_.free_memory();
}

bool Pager::demand(Lane& lane) {
  PagedOutMessages& paged_out = *lane.paged_out;
  if (!paged_out.loading) {
    // Messages in flight cannot be evicted, so consumers that never ack have to be stopped here.
    const std::uint64_t cached = paged_out.source->client->cached_bytes;
    if (cached > hold_factor * free_for(cached, 0, budget_.free_memory(), budget_.memory_limit())) {
      out_of_memory_ = true;
      return false;
    }
    if (!gather(paged_out)) return false;
  }
  paged_out.awaited = true;
  return true;
}

void Pager::served(Lane& lane, MessageId first, bool may_read_ahead, Time now) {
  touch(lane, now);
  PagedOutMessages& paged_out = *lane.paged_out;
  paged_out.awaited = false;
  if (!may_read_ahead || paged_out.spans.empty() || paged_out.loading || first < paged_out.read_ahead_at)
    return;
  if (has_room_for(0, gathered_bytes_ + load_size(paged_out))) gather(paged_out);
}

void Pager::touch(Lane& lane, Time now) {
  PagedOutMessages& paged_out = *lane.paged_out;
  paged_out.used_at = now;
  paged_out.by_use.unlink();
  by_use_.push_back(paged_out);
}

// A load is small enough for every lane to have two loads in half of the cache.
std::uint64_t Pager::load_size(const PagedOutMessages& paged_out) const {
  const std::uint64_t cache = std::min(limits_.cache_bytes, budget_.free_memory());
  const std::uint64_t part = cache / 4 / std::max<std::uint64_t>(lanes_on_disk_, 1);
  return std::clamp(std::min(part, first_load_bytes << 2 * paged_out.growth), least_load_bytes,
                    most_load_bytes);
}

bool Pager::gather(PagedOutMessages& paged_out) {
  if (gathered_bytes_ >= batch_bytes) return false;
  const Source& source = *paged_out.source;
  gathered_bytes_ +=
      std::max({std::min(source.bytes, load_size(paged_out)), typical_size(source), least_load_bytes});
  gathering_.push_back(&paged_out);
  paged_out.loading = true;
  return true;
}

Load Pager::compose(const PagedOutMessages& paged_out) const {
  Load load{.max_bytes = load_size(paged_out)};
  std::uint64_t expected = 0;
  paged_out.spans.for_each([&](const Span& span) {
    load.spans.push_back(span);
    expected += sizeof(Run) + span.count * typical_size(*paged_out.source);
    return expected < load.max_bytes;
  });
  return load;
}

// The loads are composed only now. Messages that were purged meanwhile may be gone from the disk.
void Pager::flush(Time now) {
  if (std::exchange(out_of_memory_, false)) poll_at_ = std::min(poll_at_, now + load_poll_interval);
  if (!under_way_.empty() || gathering_.empty() || retry_at_ != never) return;
  under_way_.swap(gathering_);
  gathered_bytes_ = 0;
  std::vector<Load> loads;
  loads.reserve(under_way_.size());
  for (const PagedOutMessages* paged_out : under_way_)
    loads.push_back(paged_out != nullptr ? compose(*paged_out) : Load());
  journal_.load(std::move(loads));
}

std::vector<Lane*> Pager::loaded(std::vector<Load> loads, const Now& now) {
  FAIRLANE_CHECK(loads.size() == under_way_.size());
  std::vector<Lane*> refilled;
  for (std::size_t i = 0; i < loads.size(); ++i) {
    if (under_way_[i] == nullptr) continue;
    PagedOutMessages& paged_out = *under_way_[i];
    paged_out.loading = false;
    if (paged_out.lane->waiting.empty()) refilled.push_back(paged_out.lane);
    if (loads[i].runs.empty()) continue;
    paged_out.read_ahead_at = loads[i].runs.front().run->first_id;
    if (paged_out.growth < most_growth) ++paged_out.growth;
    for (const Load::Loaded& run : loads[i].runs) {
      if (!take(paged_out, run)) break;
    }
    recount(paged_out);
    touch(*paged_out.lane, now.steady);
  }
  under_way_.clear();
  return refilled;
}

void Pager::load_failed(Time now) {
  for (PagedOutMessages* paged_out : std::exchange(under_way_, {})) {
    if (paged_out != nullptr) gathering_.push_back(paged_out);
  }
  retry_at_ = now + failure_backoff;
}

// Returns false if the paged-out messages have changed since the load began.
bool Pager::take(PagedOutMessages& paged_out, const Load::Loaded& loaded) {
  Run& run = *loaded.run;
  if (paged_out.spans.empty()) return false;
  const Span span = paged_out.spans.front();
  if (span.first != run.first_id || span.count < run.count()) return false;
  Source& source = *paged_out.source;
  FAIRLANE_CHECK(source.name == loaded.source && source.client->name == loaded.client);
  paged_out.spans.pop_front(run.count());

  clients_.note_delay(loaded.delay);
  clients_.hold(source, run);
  Slice& slice = clients_.append_to_lane(*paged_out.lane, run);
  slice.failures = span.failures;
  slice.delivered_before = span.delivered_before;
  slice.suspicion = span.suspicion;
  slice.restored = run.first_id < first_new_id_;
  return true;
}

bool Pager::expire(bool has_consumers, Time now) {
  while (!by_use_.empty() && by_use_.front().used_at + unused_for <= now) {
    PagedOutMessages& paged_out = by_use_.front();
    // A lane that was loaded on demand keeps its messages, or a slow consumer would never find them there.
    const bool awaited = paged_out.awaited && has_consumers && paged_out.lane->hold == Lane::Hold::none;
    if (paged_out.loading || awaited) {
      touch(*paged_out.lane, now);
    } else {
      evict(paged_out);
    }
  }
  if (std::min(retry_at_, poll_at_) > now) return false;
  (retry_at_ <= now ? retry_at_ : poll_at_) = never;
  return true;
}

void Pager::evict(PagedOutMessages& paged_out) {
  paged_out.by_use.unlink();
  paged_out.awaited = false;
  paged_out.growth = 0;
  SliceList staying;
  SpanList evicted;
  SliceList& waiting = paged_out.lane->waiting;
  for (; !waiting.empty(); waiting.pop_front()) {
    const Slice& slice = waiting.front();
    if (slice.first_id() < paged_out.evictable_from) {
      staying.push_back(slice);
    } else {
      evicted.push_back(span_of(slice));
      clients_.drop(slice);
    }
  }
  waiting.prepend(staying);
  paged_out.spans.prepend(std::move(evicted));
  recount(paged_out);
}

void Pager::recount(PagedOutMessages& paged_out) {
  const bool has_spans = !paged_out.spans.empty();
  lanes_on_disk_ +=
      static_cast<int>(has_spans) - static_cast<int>(std::exchange(paged_out.has_spans, has_spans));
  const auto bytes =
      static_cast<std::uint32_t>(std::min<std::uint64_t>(paged_out.spans.memory_bytes(), UINT32_MAX));
  if (bytes == paged_out.span_bytes) return;
  clients_.use_memory(*paged_out.source->client,
                      std::int64_t{bytes} - std::exchange(paged_out.span_bytes, bytes));
}

Time Pager::next_deadline() const {
  return std::min({retry_at_, poll_at_, by_use_.empty() ? never : by_use_.front().used_at + unused_for});
}

}  // namespace fairlane::core
