#include "server/core/inspect/inspection.hpp"

#include <algorithm>
#include <map>

#include <absl/container/flat_hash_map.h>

namespace fairlane::core {
namespace {

// Keeps the first entries after a key, of any number that come in any order.
template <class Item>
class Paging {
 public:
  explicit Paging(const PageRequest& request) : request_(request) {}

  void offer(std::uint64_t number, std::string_view client, std::string_view source, const Item& item) {
    const Key key{number, client, source};
    if (request_.after && key <= Key(*request_.after)) return;
    if (kept_.size() > request_.size) {
      if (key > kept_.rbegin()->first) return;
      kept_.erase(std::prev(kept_.end()));
    }
    kept_.emplace(key, item);
  }

  template <class Describe>
  auto page(Describe describe) {
    Page<std::invoke_result_t<Describe, Item>> result;
    if (kept_.size() > request_.size) {
      kept_.erase(std::prev(kept_.end()));
      result.next = PageKey(kept_.rbegin()->first);
    }
    for (const auto& entry : kept_) result.entries.push_back(describe(entry.second));
    return result;
  }

 private:
  using Key = std::tuple<std::uint64_t, std::string_view, std::string_view>;

  const PageRequest& request_;
  // One more than fits, which tells that more follow.
  std::map<Key, Item> kept_;
};

}  // namespace

// A lane, with those of its messages that are not waiting in it.
struct Inspection::View {
  Source* source = nullptr;
  const Lane* lane = nullptr;
  std::uint64_t outside = 0;
  Span oldest;
  // These two describe the oldest message, if that is outside the lane.
  const InFlightRange* range = nullptr;
  std::optional<Time> until;
  // The failure of the lane's oldest failed message, and how many messages wait for a retry.
  const FailedSpan* failed = nullptr;
  std::uint64_t retrying = 0;
};

template <class Visit>
void Inspection::for_each_source(const Selection& selection, Visit visit) const {
  selection.for_each_source(clients_, [&](Source& source) {
    if (const Lane* lane = source.find_lane(group_.context.slot)) visit(source, *lane);
  });
}

void Inspection::for_each_view(const Selection& selection,
                               const std::function<void(const View&)>& visit) const {
  absl::flat_hash_map<const Source*, View> views;
  group_.for_each_outside_lane([&](const OutsideLane& outside) {
    View& view = views[outside.slice.run->source];
    if (view.outside == 0 || outside.slice.first_id() < view.oldest.first)
      view = {.outside = view.outside,
              .oldest = span_of(outside.slice),
              .range = outside.range,
              .until = outside.until};
    view.outside += outside.slice.count();
  });
  group_.last_failures().for_each([&](const Source& source, const FailedSpan& failed) {
    if (!selection.has(source)) return;
    View& view = views[&source];
    if (view.failed == nullptr) view.failed = &failed;
    if (failed.retry_at > now_.steady) view.retrying += failed.span.count;
  });
  for_each_source(selection, [&](Source& source, const Lane& lane) {
    const auto found = views.find(&source);
    View view = found == views.end() ? View() : found->second;
    if (view.outside == 0 && lane.empty()) return;
    if (!lane.empty() && (view.outside == 0 || lane.front().first < view.oldest.first))
      view = {.outside = view.outside,
              .oldest = lane.front(),
              .until = view.failed != nullptr ? view.failed->retry_at : std::nullopt,
              .failed = view.failed,
              .retrying = view.retrying};
    view.source = &source;
    view.lane = &lane;
    visit(view);
  });
}

SourceState Inspection::state_of(const View& view) const {
  const Lane& lane = *view.lane;
  if (lane.holder != nullptr) return SourceState::in_flight;
  if (lane.hold == Lane::Hold::halt) return SourceState::halted;
  if (lane.hold == Lane::Hold::delay) return SourceState::delayed;
  if (lane.hold == Lane::Hold::dead_letter) return SourceState::dead_lettering;
  if (lane.hold == Lane::Hold::backoff)
    return group_.context.exhausted(view.oldest.failures) ? SourceState::dead_lettering
                                                          : SourceState::backing_off;
  // After a restart or a move, messages that back off stay in their lane until they reach its front.
  const bool all_retrying = !group_.context.has_leases() && view.retrying != 0 &&
                            view.retrying + lane.in_flight == backlog_of(view);
  if (!lane.empty() && !all_retrying)
    return lane.share->capped ? SourceState::over_quota : SourceState::ready;
  if (view.range != nullptr) return SourceState::in_flight;
  return group_.context.exhausted(view.oldest.failures) ? SourceState::dead_lettering
                                                        : SourceState::backing_off;
}

std::uint64_t Inspection::backlog_of(const View& view) const {
  std::uint64_t messages = view.outside;
  view.lane->waiting.for_each([&](const Slice& slice) {
    messages += slice.count();
    return true;
  });
  return messages + (view.lane->paged_out ? view.lane->paged_out->spans.messages() : 0);
}

Page<ClientInfo> Inspection::clients(const Selection& selection, const PageRequest& page) const {
  struct Sums {
    const Share* share = nullptr;
    std::uint64_t sources = 0;
    MessageId oldest{UINT64_MAX};
  };
  absl::flat_hash_map<const Client*, Sums> by_client;
  for_each_view(selection, [&](const View& view) {
    Sums& sums = by_client[view.source->client];
    sums = {view.lane->share, sums.sources + 1, std::min(sums.oldest, view.oldest.first)};
  });
  Paging<Sums> paging(page);
  for (const auto& [client, sums] : by_client) {
    using enum PageRequest::Order;
    paging.offer(page.order == name             ? 0
                 : page.order == oldest_message ? sums.oldest.value
                                                : ~sums.share->backlog,
                 client->name, "", sums);
  }
  return paging.page([&](const Sums& sums) {
    const Client& client = *sums.share->client;
    return ClientInfo{client.name,           sums.share->weight,
                      sums.share->backlog,   client.bytes,
                      sums.share->in_flight, sums.sources,
                      age_of(sums.oldest),   static_cast<std::uint32_t>(client.paused.size())};
  });
}

Page<SourceInfo> Inspection::sources(const Selection& selection, std::optional<SourceState> only,
                                     const PageRequest& page) const {
  Paging<View> paging(page);
  for_each_view(selection, [&](const View& view) {
    if (only && state_of(view) != *only) return;
    using enum PageRequest::Order;
    paging.offer(page.order == name             ? 0
                 : page.order == oldest_message ? view.oldest.first.value
                                                : ~backlog_of(view),
                 view.source->client->name, view.source->name, view);
  });
  return paging.page([&](const View& view) { return describe(view); });
}

SourceInfo Inspection::describe(const View& view) const {
  const Lane& lane = *view.lane;
  SourceInfo info{.client = view.source->client->name,
                  .name = view.source->name,
                  .state = state_of(view),
                  .backlog = backlog_of(view),
                  .in_flight = lane.in_flight,
                  .oldest_id = view.oldest.first,
                  .oldest_wait = age_of(view.oldest.first),
                  .failures = view.oldest.failures};
  if (view.failed != nullptr) info.reason = view.failed->reason.empty() ? plain_nack : view.failed->reason;
  if (view.range != nullptr) info.holder = describe(*view.range->consumer);
  if (info.state == SourceState::backing_off || info.state == SourceState::delayed) {
    const Time until = lane.hold != Lane::Hold::none ? lane.until : view.until.value_or(now_.steady);
    info.resumes_in = std::max<Duration>(until - now_.steady, {});
  }
  return info;
}

Page<ConsumerInfo> Inspection::consumers(std::string_view client, const PageRequest& page) const {
  Paging<const Consumer*> paging(page);
  for (const Consumer& consumer : group_.consumers().all()) {
    if (client.empty() || client == consumer.client->name) paging.offer(consumer.id, "", "", &consumer);
  }
  return paging.page([&](const Consumer* consumer) { return describe(*consumer); });
}

ConsumerInfo Inspection::describe(const Consumer& consumer) const {
  using enum ConsumerState;
  const ConsumerState state = consumer.stopped                            ? finishing
                              : consumer.flow == DeliverySink::Flow::full ? not_reading
                              : consumer.silence                          ? silent
                              : group_.consumers().credit(consumer) == 0  ? full
                              : consumer.in_flight > 0                    ? working
                                                                          : idle;
  return {consumer.id,
          consumer.client->name,
          consumer.name,
          consumer.address,
          state,
          consumer.max_in_flight,
          consumer.in_flight,
          consumer.leases,
          consumer.in_flight_ranges.empty() ? Duration()
                                            : now_.steady - consumer.in_flight_ranges.begin()->since};
}

std::array<std::uint64_t, source_states> Inspection::count_sources() const {
  std::array<std::uint64_t, source_states> counts{};
  for_each_view({}, [&](const View& view) { ++counts[static_cast<std::size_t>(state_of(view))]; });
  return counts;
}

std::vector<Peeked> Inspection::peek(const Selection& selection, MessageId after, std::uint64_t most) const {
  struct Found {
    const Source* source;
    Span span;
    Slice slice;
  };
  // At most `most` of them, as each has a message.
  std::map<MessageId, Found> oldest;
  // False if no later message can be among them.
  const auto offer = [&](const Source& source, Span span, Slice slice) {
    if (span.first >= selection.below) return false;
    if (span.end().value - 1 <= after.value) return true;
    const MessageId first = std::max(span.first, after + 1);
    if (oldest.size() == most && first > oldest.rbegin()->first) return false;
    if (slice.run != nullptr) slice.take_front(static_cast<std::uint32_t>(first - span.first));
    span = {first, std::min(span.end(), selection.below) - first, span.failures, span.delivered_before};
    oldest.emplace(first, Found{&source, span, slice});
    if (oldest.size() > most) oldest.erase(std::prev(oldest.end()));
    return true;
  };
  group_.for_each_outside_lane([&](const OutsideLane& outside) {
    const Source& source = *outside.slice.run->source;
    if (selection.has(source)) offer(source, span_of(outside.slice), outside.slice);
  });
  for_each_source(selection, [&](const Source& source, const Lane& lane) {
    if (lane.waiting.for_each([&](const Slice& slice) { return offer(source, span_of(slice), slice); }) &&
        lane.paged_out)
      lane.paged_out->spans.for_each([&](const Span& span) { return offer(source, span, {}); });
  });

  std::vector<Peeked> peeked;
  for (auto next = oldest.begin(); next != oldest.end() && most > 0; ++next) {
    auto& [source, span, slice] = next->second;
    span.count = std::min(span.count, most);
    most -= span.count;
    if (span.count == 0) continue;
    if (slice.run != nullptr) slice.end = slice.begin + static_cast<std::uint32_t>(span.count);
    peeked.push_back({source->client->name, source->name, span, slice, slice.run});
  }
  return peeked;
}

}  // namespace fairlane::core
