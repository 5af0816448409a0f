#include "server/service/consume/merger.hpp"

#include "server/model/partition_names.hpp"
#include "server/model/tags.hpp"

namespace fairlane::service {
namespace {

// Ranges for each partition. They have to cover one round trip to it.
constexpr std::size_t remembered_acks = 256;

// The entry that has `tag`, or else the next.
template <class Ranges>
auto range_from(Ranges& ranges, Tag tag) {
  auto found = ranges.upper_bound(tag);
  if (found != ranges.begin() && std::prev(found)->first + std::prev(found)->second.count > tag) --found;
  return found;
}

// Removes `tags` from ranges of tags that stand for others, and calls visit(those others).
template <class Visit>
void cut_out(absl::btree_map<Tag, TagRange>& ranges, TagRange tags, Visit visit) {
  for (auto next = range_from(ranges, tags.first);
       next != ranges.end() && next->first < tags.end() && tags.count != 0;
       next = range_from(ranges, tags.first)) {
    const auto [first, other] = *next;
    const Tag from = std::max(first, tags.first);
    const Tag to = std::min(first + other.count, tags.end());
    ranges.erase(next);
    if (first < from) ranges.emplace(first, TagRange{other.first, from - first});
    if (to < first + other.count)
      ranges.emplace(to, TagRange{other.first + (to - first), first + other.count - to});
    visit(TagRange{other.first + (from - first), to - from});
  }
}

void add_range(std::vector<TagRange>& ranges, TagRange tags) {
  if (ranges.empty() || ranges.back().end() != tags.first) return ranges.push_back(tags);
  ranges.back().count += tags.count;
}

}  // namespace

Merger::Merger(const Options& options)
    : options_(options),
      max_in_flight_(options.max_in_flight),
      window_(options.partitions, options.max_in_flight),
      sides_(options.partitions) {}

void Merger::open(std::uint32_t partition, Subscription& subscription) {
  subscription.tag_limit = {window_.open(partition)};
  subscription.max_in_flight = sides_[partition].told_window = window_to_tell();
}

void Merger::subscribed(std::uint32_t partition) {
  window_.confirm(partition);
  sides_[partition].subscribed = true;
  if (paused_) release(sides_[partition], {});
}

void Merger::resize_window() {
  window_.resize(std::ranges::any_of(sides_, &Side::isolating) ? 1 : max_in_flight_);
}

// To a partition, a window of one means that its message is the only one on the consumer.
std::uint32_t Merger::window_to_tell() const {
  return window_.size() == 1 && window_.lent() > 1 ? 2 : window_.size();
}

template <class Visit>
void Merger::take_held(TagRange tags, Visit visit) {
  for (auto next = range_from(held_, tags.first);
       next != held_.end() && next->first < tags.end() && tags.count != 0;
       next = range_from(held_, tags.first)) {
    const auto [first, held] = *next;
    const Tag from = std::max(first, tags.first);
    const Tag to = std::min(first + held.count, tags.end());
    const Held taken{held.partition, held.inner + (from - first), to - from};
    held_.erase(next);
    if (first < from) held_.emplace(first, Held{held.partition, held.inner, from - first});
    if (to < first + held.count)
      held_.emplace(to, Held{held.partition, held.inner + (to - first), first + held.count - to});
    cut_out(sides_[held.partition].held, {taken.inner, taken.count}, [](TagRange) {});
    window_.freed(held.partition, taken.count);
    visit(taken, from);
  }
}

Outcome Merger::settle(const Settlement& settlement) {
  if (auto refusal = check_issued(next_tag_, settlement)) return refusal;
  for (const TagRange tags : settlement.acks)
    take_held(tags, [&](const Held& held, Tag first) {
      Side& side = sides_[held.partition];
      add_range(side.unsent.acks, {held.inner, held.count});
      while (side.acked.size() >= remembered_acks) side.acked.erase(side.acked.begin());
      side.acked.emplace(held.inner, TagRange{first, held.count});
    });
  for (const Nack& nack : settlement.nacks) {
    take_held(nack.tags, [&](const Held& held, Tag first) {
      Side& side = sides_[held.partition];
      side.unsent.nacks.push_back({{held.inner, held.count}, nack.retry_after, nack.reason});
      if (options_.revokes_nacked) side.nacked.emplace(held.inner, TagRange{first, held.count});
    });
  }
  for (const TagRange tags : without_overlaps(settlement.extensions)) extend(tags);
  if (settlement.max_in_flight != 0) {
    max_in_flight_ = settlement.max_in_flight;
    paused_ = false;
    resize_window();
  }
  if (settlement.release_except) release_all_except(*settlement.release_except);
  return std::nullopt;
}

void Merger::release_all_except(const std::vector<TagRange>& kept) {
  paused_ = true;
  const std::vector<TagRange> given_back = issued_except(next_tag_, kept);
  for (const TagRange tags : given_back) take_held(tags, [](const Held&, Tag) {});
  for (Side& side : sides_) {
    if (side.subscribed) release(side, given_back);
  }
}

// Ranges are joined across the tags that are settled, so that there are no more than the consumer has sent.
void Merger::release(Side& side, const std::vector<TagRange>& given_back) {
  if (!side.unsent.release_except) ++side.open_releases;
  std::vector<TagRange>& kept = side.unsent.release_except.emplace();
  auto next_gap = given_back.begin();
  for (const auto& [inner, outer] : side.held) {
    const auto gap = std::ranges::lower_bound(given_back, outer.first, {}, &TagRange::first);
    if (std::exchange(next_gap, gap) != gap || kept.empty()) kept.push_back({inner});
    kept.back().count = inner + outer.count - kept.back().first;
  }
  side.told_window = 0;
}

std::vector<TagRange> Merger::held() const {
  std::vector<TagRange> ranges;
  for (const auto& [first, held] : held_) add_range(ranges, {first, held.count});
  return ranges;
}

void Merger::extend(TagRange tags) {
  for (auto next = range_from(held_, tags.first);
       next != held_.end() && next->first < tags.end() && tags.count != 0; ++next) {
    const auto& [first, held] = *next;
    const Tag from = std::max(first, tags.first);
    add_range(sides_[held.partition].unsent.extensions,
              {held.inner + (from - first), std::min(first + held.count, tags.end()) - from});
  }
}

Tag Merger::issue(std::uint32_t partition, TagRange inner) {
  const Tag first = std::exchange(next_tag_, next_tag_ + inner.count);
  Side& side = sides_[partition];
  window_.delivered(partition, inner.count);
  // The deliveries of one response are one range.
  if (!held_.empty()) {
    auto& [last_first, last] = *held_.rbegin();
    if (last.partition == partition && last_first + last.count == first &&
        last.inner + last.count == inner.first) {
      last.count += inner.count;
      side.held.rbegin()->second.count += inner.count;
      return first;
    }
  }
  held_.emplace(first, Held{partition, inner.first, inner.count});
  side.held.emplace(inner.first, TagRange{first, inner.count});
  return first;
}

void Merger::revoke(std::uint32_t partition, TagRange inner, const std::function<void(const Notice&)>& tell) {
  const auto tell_revoked = [&](TagRange outer) { tell(notice::Revoked{outer}); };
  std::vector<TagRange> held;
  cut_out(sides_[partition].held, inner, [&](TagRange outer) { held.push_back(outer); });
  for (const TagRange outer : held) {
    take_held(outer, [](const Held&, Tag) {});
    tell_revoked(outer);
  }
  cut_out(sides_[partition].acked, inner, tell_revoked);
  cut_out(sides_[partition].nacked, inner, tell_revoked);
}

bool Merger::translate(std::uint32_t partition, Delivery& delivery) {
  const std::uint32_t count = delivery.count();
  if (sides_[partition].open_releases != 0) {
    window_.delivered(partition, count);
    window_.freed(partition, count);
    return false;
  }
  delivery.first_tag = issue(partition, {delivery.first_tag, count});
  delivery.first_id.value += partition * ids_per_partition;
  return true;
}

void Merger::translate(std::uint32_t partition, const Notice& notice,
                       const std::function<void(const Notice&)>& tell) {
  Side& side = sides_[partition];
  std::visit(Overloaded{
                 [&](const notice::Subscribed&) { subscribed(partition); },
                 [&](const notice::Revoked& revoked) { revoke(partition, revoked.tags, tell); },
                 [&](const notice::Released&) { --side.open_releases; },
                 [&](const notice::AckTimeoutChanged&) { tell(notice); },
                 [&](const notice::Stopped&) {},
                 [&](const notice::Starved& starved) { window_.set_starved(partition, starved.is); },
                 [&](const notice::Limited& limited) { window_.limited(partition, limited.limit.value); },
                 [&](const notice::Isolating& isolating) {
                   side.isolating = isolating.is;
                   resize_window();
                 },
             },
             notice);
}

void Merger::flush(const std::function<void(std::uint32_t, Settlement)>& send) {
  const auto limits = window_.settle();
  const std::uint32_t window = window_to_tell();
  for (std::uint32_t partition = 0; partition < sides_.size(); ++partition) {
    Side& side = sides_[partition];
    Settlement unsent = std::exchange(side.unsent, {});
    Settlement next;
    std::uint32_t ranges = 0;
    // One range of the consumer may be many of the partition, whose broker limits those of one settlement.
    const auto move_ranges = [&](auto field) {
      for (auto& entry : unsent.*field) {
        if (ranges++ == options_.max_tag_ranges) {
          send(partition, std::exchange(next, {}));
          ranges = 1;
        }
        (next.*field).push_back(std::move(entry));
      }
    };
    move_ranges(&Settlement::acks);
    move_ranges(&Settlement::nacks);
    move_ranges(&Settlement::extensions);
    if (limits[partition]) next.tag_limit = {*limits[partition]};
    if (unsent.release_except && ranges != 0) send(partition, std::exchange(next, {}));
    next.release_except = std::move(unsent.release_except);
    const bool has_news = ranges != 0 || next.tag_limit || next.release_except;
    // Other changes of the window can wait for the next settlement.
    const bool urgent = side.subscribed && (side.told_window <= 1 || window == 1);
    if (!paused_ && (urgent || has_news) && std::exchange(side.told_window, window) != window)
      next.max_in_flight = window;
    if (has_news || next.max_in_flight != 0) send(partition, std::move(next));
  }
}

}  // namespace fairlane::service
