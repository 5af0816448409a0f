#include "server/core/durability/pager.hpp"

#include <algorithm>

#include "server/core/admission/admission.hpp"
#include "server/core/check.hpp"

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
constexpr auto starved_poll_interval = 10ms;
constexpr auto failure_backoff = 1s;

std::uint64_t typical_size(const Source& source) {
  return stored_bytes(source.messages, source.bytes) / source.messages;
}

}  // namespace

void Pager::append(Lane& lane, Run& run, bool has_consumers, Time now) {
  PagedOutMessages& shelf = shelf_of(*run.source, lane);
  // A lane learns of a delay only from a run in memory.
  if ((has_consumers || run.ready_at > now) && shelf.spans.empty() &&
      (run.kept > 0 || has_room_for(run.source->client->cached_bytes, Clients::footprint(run)))) {
    if (lane.waiting.empty()) touch(lane, now);
    clients_.enlist(lane, run);
    return;
  }
  shelf.spans.push_back({run.first_id, run.count()});
  recount(shelf);
}

void Pager::restore(Source& source, Lane& lane, SpanList spans) {
  PagedOutMessages& shelf = shelf_of(source, lane);
  shelf.spans = std::move(spans);
  recount(shelf);
}

PagedOutMessages& Pager::shelf_of(Source& source, Lane& lane) {
  if (!lane.shelf) {
    lane.shelf = std::make_unique<PagedOutMessages>(source, lane);
    clients_.use_memory(*source.client, sizeof(PagedOutMessages));
  }
  return *lane.shelf;
}

void Pager::pop_front(Lane& lane, std::uint64_t count) {
  lane.shelf->spans.pop_front(count);
  recount(*lane.shelf);
}

void Pager::forgive_first(Lane& lane) {
  SpanList& spans = lane.shelf->spans;
  SpanList forgiven;
  forgiven.push_back({spans.front().first, 1, 0, true, spans.front().suspicion});
  spans.pop_front(1);
  spans.prepend(std::move(forgiven));
  recount(*lane.shelf);
}

void Pager::forget(Lane& lane) {
  if (!lane.shelf) return;
  PagedOutMessages* const gone = nullptr;
  for (std::vector<PagedOutMessages*>* shelves : {&gathering_, &under_way_}) {
    if (lane.shelf->loading) std::replace(shelves->begin(), shelves->end(), lane.shelf.get(), gone);
  }
  clients_.use_memory(*lane.shelf->source->client, -static_cast<std::int64_t>(sizeof(PagedOutMessages)));
  lane.shelf.reset();
}

// A client gets at most as much of the cache as it leaves free, and the cache yields to the broker's other
// needs.
bool Pager::has_room_for(std::uint64_t held, std::uint64_t bytes) const {
  const std::uint64_t cached = clients_.cached_bytes() + bytes;
  return cached + held <= limits_.cache_bytes && cached <= budget_.free_memory();
}

bool Pager::demand(Lane& lane) {
  PagedOutMessages& shelf = *lane.shelf;
  if (!shelf.loading) {
    // Messages in flight cannot be evicted, so consumers that never ack have to be stopped here.
    const std::uint64_t cached = shelf.source->client->cached_bytes;
    if (cached >
        Admission::hold_factor * free_for(cached, 0, budget_.free_memory(), budget_.memory_limit())) {
      starved_ = true;
      return false;
    }
    if (!gather(shelf)) return false;
  }
  shelf.awaited = true;
  return true;
}

void Pager::served(Lane& lane, MessageId first, bool may_read_ahead, Time now) {
  touch(lane, now);
  PagedOutMessages& shelf = *lane.shelf;
  shelf.awaited = false;
  if (!may_read_ahead || shelf.spans.empty() || shelf.loading || first < shelf.read_ahead_at) return;
  if (has_room_for(0, gathered_bytes_ + load_size(shelf))) gather(shelf);
}

void Pager::touch(Lane& lane, Time now) {
  PagedOutMessages& shelf = *lane.shelf;
  shelf.used_at = now;
  shelf.by_use.unlink();
  by_use_.push_back(shelf);
}

// Small enough for every lane to have two loads in half of the cache.
std::uint64_t Pager::load_size(const PagedOutMessages& shelf) const {
  const std::uint64_t cache = std::min(limits_.cache_bytes, budget_.free_memory());
  const std::uint64_t part = cache / 4 / std::max<std::uint64_t>(stocked_shelves_, 1);
  return std::clamp(std::min(part, first_load_bytes << 2 * shelf.growth), least_load_bytes, most_load_bytes);
}

bool Pager::gather(PagedOutMessages& shelf) {
  if (gathered_bytes_ >= batch_bytes) return false;
  const Source& source = *shelf.source;
  gathered_bytes_ +=
      std::max({std::min(source.bytes, load_size(shelf)), typical_size(source), least_load_bytes});
  gathering_.push_back(&shelf);
  shelf.loading = true;
  return true;
}

Load Pager::compose(const PagedOutMessages& shelf) const {
  Load load{.max_bytes = load_size(shelf)};
  std::uint64_t expected = 0;
  shelf.spans.for_each([&](const Span& span) {
    load.spans.push_back(span);
    expected += sizeof(Run) + span.count * typical_size(*shelf.source);
    return expected < load.max_bytes;
  });
  return load;
}

// The loads are composed only now. Messages that were purged meanwhile may be gone from the disk.
void Pager::flush(Time now) {
  if (std::exchange(starved_, false)) poll_at_ = std::min(poll_at_, now + starved_poll_interval);
  if (!under_way_.empty() || gathering_.empty() || retry_at_ != never) return;
  under_way_.swap(gathering_);
  gathered_bytes_ = 0;
  std::vector<Load> loads;
  loads.reserve(under_way_.size());
  for (const PagedOutMessages* shelf : under_way_)
    loads.push_back(shelf != nullptr ? compose(*shelf) : Load());
  journal_.load(std::move(loads));
}

std::vector<Lane*> Pager::loaded(std::vector<Load> loads, const Now& now) {
  FAIRLANE_CHECK(loads.size() == under_way_.size());
  std::vector<Lane*> refilled;
  for (std::size_t i = 0; i < loads.size(); ++i) {
    if (under_way_[i] == nullptr) continue;
    PagedOutMessages& shelf = *under_way_[i];
    shelf.loading = false;
    if (shelf.lane->waiting.empty()) refilled.push_back(shelf.lane);
    if (loads[i].runs.empty()) continue;
    shelf.read_ahead_at = loads[i].runs.front().run->first_id;
    if (shelf.growth < most_growth) ++shelf.growth;
    for (const Load::Loaded& run : loads[i].runs) {
      if (!take(shelf, run)) break;
    }
    recount(shelf);
    touch(*shelf.lane, now.steady);
  }
  under_way_.clear();
  return refilled;
}

void Pager::load_failed(Time now) {
  for (PagedOutMessages* shelf : std::exchange(under_way_, {})) {
    if (shelf != nullptr) gathering_.push_back(shelf);
  }
  retry_at_ = now + failure_backoff;
}

// False if the shelf has changed since the load began.
bool Pager::take(PagedOutMessages& shelf, const Load::Loaded& loaded) {
  Run& run = *loaded.run;
  if (shelf.spans.empty()) return false;
  const Span span = shelf.spans.front();
  if (span.first != run.first_id || span.count < run.count()) return false;
  Source& source = *shelf.source;
  FAIRLANE_CHECK(source.name == loaded.source && source.client->name == loaded.client);
  shelf.spans.pop_front(run.count());

  clients_.note_delay(loaded.delay);
  clients_.hold(source, run);
  Slice& slice = clients_.enlist(*shelf.lane, run);
  slice.failures = span.failures;
  slice.handed_out_before = span.handed_out_before;
  slice.suspicion = span.suspicion;
  slice.restored = run.first_id < first_new_id_;
  return true;
}

bool Pager::expire(bool has_consumers, Time now) {
  while (!by_use_.empty() && by_use_.front().used_at + unused_for <= now) {
    PagedOutMessages& shelf = by_use_.front();
    // A lane that was loaded for its turn keeps its messages, or a slow consumer would never find them there.
    const bool awaited = shelf.awaited && has_consumers && shelf.lane->hold == Lane::Hold::none;
    if (shelf.loading || awaited) {
      touch(*shelf.lane, now);
    } else {
      evict(shelf);
    }
  }
  if (std::min(retry_at_, poll_at_) > now) return false;
  (retry_at_ <= now ? retry_at_ : poll_at_) = never;
  return true;
}

void Pager::evict(PagedOutMessages& shelf) {
  shelf.by_use.unlink();
  shelf.awaited = false;
  shelf.growth = 0;
  SliceList staying;
  SpanList evicted;
  SliceList& waiting = shelf.lane->waiting;
  for (; !waiting.empty(); waiting.pop_front()) {
    const Slice& slice = waiting.front();
    if (slice.first_id() < shelf.evictable_from) {
      staying.push_back(slice);
    } else {
      evicted.push_back(span_of(slice));
      clients_.drop(slice);
    }
  }
  waiting.prepend(staying);
  shelf.spans.prepend(std::move(evicted));
  recount(shelf);
}

void Pager::recount(PagedOutMessages& shelf) {
  const bool stocked = !shelf.spans.empty();
  stocked_shelves_ += static_cast<int>(stocked) - static_cast<int>(std::exchange(shelf.stocked, stocked));
  const auto bytes =
      static_cast<std::uint32_t>(std::min<std::uint64_t>(shelf.spans.memory_bytes(), UINT32_MAX));
  if (bytes == shelf.span_bytes) return;
  clients_.use_memory(*shelf.source->client, std::int64_t{bytes} - std::exchange(shelf.span_bytes, bytes));
}

Time Pager::next_deadline() const {
  return std::min({retry_at_, poll_at_, by_use_.empty() ? never : by_use_.front().used_at + unused_for});
}

}  // namespace fairlane::core
