#include "server/routing/merger.hpp"

#include "common/fields.hpp"
#include "server/model/tags.hpp"
#include "server/routing/deliveries.hpp"
#include "server/wire/broker_fields.hpp"

namespace fairlane::routing {
namespace {

using model::Tag;
using model::TagRange;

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

std::string encode_range(TagRange tags) {
  std::string bytes;
  wire::put(bytes, 1, tags.first.value);
  wire::put(bytes, 2, tags.count);
  return bytes;
}

std::string encode_nack(const model::Nack& nack) {
  std::string bytes;
  wire::put(bytes, 1, encode_range(nack.tags));
  if (nack.retry_after) {
    std::string wait;
    wire::put(wait, 1, nack.retry_after->count() / std::nano::den);
    wire::put(wait, 2, nack.retry_after->count() % std::nano::den);
    wire::put(bytes, 2, wait);
  }
  wire::put(bytes, 3, nack.reason);
  return bytes;
}

// With its key, as it has to be sent even when it is empty.
std::string encode_release(const std::vector<TagRange>& kept) {
  std::string body;
  for (const TagRange tags : kept) wire::put(body, 1, encode_range(tags));
  std::string field;
  wire::pack(field, wire::key(6, wire::Type::bytes));
  wire::pack(field, body.size());
  return field + body;
}

}  // namespace

Merger::Merger(const Options& options)
    : options_(options),
      max_in_flight_(options.max_in_flight),
      window_(options.partitions, options.max_in_flight),
      sides_(options.partitions) {}

std::string Merger::open(std::uint32_t partition) {
  std::string fields;
  wire::put(fields, frontend::tag_limit_field, window_.open(partition));
  wire::put(fields, 5, sides_[partition].told_window = window_to_tell());
  return fields;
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

Outcome Merger::settle(const model::Settlement& settlement) {
  if (auto refusal = model::check_issued(next_tag_, settlement)) return refusal;
  for (const TagRange tags : settlement.acks)
    take_held(tags, [&](const Held& held, Tag first) {
      Side& side = sides_[held.partition];
      add_range(side.unsent.acks, {held.inner, held.count});
      while (side.acked.size() >= remembered_acks) side.acked.erase(side.acked.begin());
      side.acked.emplace(held.inner, TagRange{first, held.count});
    });
  for (const model::Nack& nack : settlement.nacks) {
    take_held(nack.tags, [&](const Held& held, Tag first) {
      Side& side = sides_[held.partition];
      side.unsent.nacks.push_back({{held.inner, held.count}, nack.retry_after, nack.reason});
      if (options_.revokes_nacked) side.nacked.emplace(held.inner, TagRange{first, held.count});
    });
  }
  for (const TagRange tags : model::without_overlaps(settlement.extensions)) extend(tags);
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
  const std::vector<TagRange> given_back = model::issued_except(next_tag_, kept);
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

std::string Merger::last_request(std::uint32_t partition) const {
  std::string request;
  if (held_.size() == 1 && held_.begin()->second.partition == partition) wire::put(request, 5, 1);
  return request;
}

Frame Merger::revoke_all() const {
  std::vector<TagRange> ranges;
  for (const auto& [first, held] : held_) add_range(ranges, {first, held.count});
  std::string response;
  for (const TagRange tags : ranges) wire::put(response, 2, encode_range(tags));
  return Frame(std::move(response));
}

Frame Merger::release_response() const {
  std::string response;
  wire::put(response, 4, next_tag_.value);
  return Frame(std::move(response));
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

void Merger::revoke(std::uint32_t partition, TagRange inner, Frame& response) {
  std::vector<TagRange> held;
  cut_out(sides_[partition].held, inner, [&](TagRange outer) { held.push_back(outer); });
  std::string fields;
  for (const TagRange outer : held) {
    take_held(outer, [](const Held&, Tag) {});
    wire::put(fields, 2, encode_range(outer));
  }
  cut_out(sides_[partition].acked, inner, [&](TagRange outer) { wire::put(fields, 2, encode_range(outer)); });
  cut_out(sides_[partition].nacked, inner,
          [&](TagRange outer) { wire::put(fields, 2, encode_range(outer)); });
  response.append(fields);
}

Frame Merger::translate(std::uint32_t partition, Frame response) {
  using wire::Type;
  const auto reading = std::make_shared<FrameReading>(std::move(response));
  const Frame::Owner owner = reading;
  const Retag retag = [&](TagRange inner) { return issue(partition, inner); };
  const Retag forget = [&](TagRange inner) {
    window_.delivered(partition, inner.count);
    window_.freed(partition, inner.count);
    return Tag();
  };
  Side& side = sides_[partition];
  Frame translated;
  Frame dropped;
  model::Joined joined;
  model::RopeReader reader(reading->rope(), joined);
  for (model::RopeReader::Field field; reader.next(field);) {
    if (field.key == wire::key(1, Type::bytes)) {
      const bool released = side.open_releases != 0;
      append_delivery(released ? dropped : translated, field.bytes, owner, partition,
                      released ? forget : retag);
    } else if (field.key == wire::key(2, Type::bytes)) {
      const wire::Fields range(joined.of(field.bytes));
      revoke(partition, {{range.number(1)}, range.number(2)}, translated);
    } else if (field.key == wire::key(3, Type::bytes)) {
      std::string timeout;
      wire::put(timeout, 3, joined.of(field.bytes));
      translated.append(timeout);
    } else if (field.key == wire::key(4, Type::varint)) {
      --side.open_releases;
    } else if (field.key == wire::key(frontend::isolating_field, Type::varint)) {
      side.isolating = field.varint != 0;
      resize_window();
    } else if (field.key == wire::key(frontend::starved_field, Type::varint)) {
      window_.set_starved(partition, field.varint != 0);
    } else if (field.key == wire::key(frontend::limited_field, Type::varint)) {
      window_.limited(partition, field.varint);
    }
  }
  return translated;
}

void Merger::flush(const std::function<void(std::uint32_t, std::string)>& send) {
  const auto limits = window_.settle();
  const std::uint32_t window = window_to_tell();
  for (std::uint32_t partition = 0; partition < sides_.size(); ++partition) {
    Side& side = sides_[partition];
    const model::Settlement unsent = std::exchange(side.unsent, {});
    std::string request;
    std::uint32_t ranges = 0;
    const auto add = [&](std::uint32_t field, const std::string& entry) {
      if (ranges++ == options_.max_tag_ranges) {
        send(partition, std::exchange(request, {}));
        ranges = 1;
      }
      wire::put(request, field, entry);
    };
    for (const TagRange tags : unsent.acks) add(2, encode_range(tags));
    for (const model::Nack& nack : unsent.nacks) add(3, encode_nack(nack));
    for (const TagRange tags : unsent.extensions) add(4, encode_range(tags));
    if (limits[partition]) wire::put(request, frontend::tag_limit_field, *limits[partition]);
    if (unsent.release_except) {
      if (ranges != 0) send(partition, std::exchange(request, {}));
      request += encode_release(*unsent.release_except);
    }
    // Other changes of the window can wait for the next request.
    const bool urgent = side.subscribed && (side.told_window <= 1 || window == 1);
    if (!paused_ && (urgent || !request.empty()) && std::exchange(side.told_window, window) != window)
      wire::put(request, 5, window);
    if (!request.empty()) send(partition, std::move(request));
  }
}

}  // namespace fairlane::routing
