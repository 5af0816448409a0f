#include "server/wire/consume_requests.hpp"

#include <fmt/core.h>

#include "common/fields.hpp"
#include "common/text.hpp"
#include "server/model/names.hpp"
#include "server/model/queue_config.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {
namespace {

constexpr std::chrono::minutes max_pull_wait{10};
constexpr std::size_t max_reason_bytes = 256;

TagRange decode_tags(const v1::TagRange& tags) { return {{tags.first()}, tags.count()}; }

// Between two characters, as it goes into a header.
std::string cut_reason(const std::string& reason) {
  std::string cut = reason.substr(0, max_reason_bytes);
  while (!is_utf8(cut)) cut.pop_back();
  return cut;
}

std::size_t kept_ranges(const v1::ConsumeRequest& request) { return request.release().keep_size(); }
std::size_t kept_ranges(const v1::SettleRequest&) { return 0; }

// The ranges are counted before protobuf allocates them, and again because it reads some encodings that we do
// not.
template <class Request>
Outcome parse_settlement(std::string_view bytes, std::uint32_t most, Request& request) {
  std::size_t ranges = 0;
  if (bytes.size() > 2 * std::size_t{most}) {
    for (const int field :
         {Request::kAcksFieldNumber, Request::kNacksFieldNumber, Request::kExtensionsFieldNumber})
      for_each_entry(bytes, field, [&](std::string_view) { ++ranges; });
  }
  if (ranges <= most) {
    if (auto refusal = parse(bytes, request)) return refusal;
    ranges = request.acks_size() + request.nacks_size() + request.extensions_size() + kept_ranges(request);
  }
  if (ranges <= most) return std::nullopt;
  return Refusal{
      Reason::request_too_large,
      fmt::format("the request has {} ranges of tags, and the limit is {} (max_tag_ranges): send several",
                  ranges, most),
      Limit::tag_ranges};
}

template <class Request>
Outcome decode_settlement(const Request& request, Settlement& settlement) {
  for (const v1::TagRange& tags : request.acks()) settlement.acks.push_back(decode_tags(tags));
  for (const v1::Nack& nack : request.nacks()) {
    settlement.nacks.push_back({.tags = decode_tags(nack.tags()), .reason = cut_reason(nack.reason())});
    if (!nack.has_retry_after()) continue;
    if (auto refusal = decode_duration("retry_after", nack.retry_after(), max_timeout,
                                       settlement.nacks.back().retry_after.emplace()))
      return refusal;
  }
  for (const v1::TagRange& tags : request.extensions()) settlement.extensions.push_back(decode_tags(tags));
  return std::nullopt;
}

template <class Request>
Outcome decode_queue_and_group(const Request& request, std::string& queue, Subscription& subscription) {
  queue = request.queue();
  if (!request.group().empty()) subscription.group = request.group();
  if (auto refusal = check_name("queue", queue)) return refusal;
  return check_name("group", subscription.group);
}

void decode_broker_fields(std::string_view bytes, ConsumeRequest& request) {
  Reader reader(bytes);
  for (Field field; reader.next(field);) {
    if (field.key == key(tag_limit_field, Type::varint))
      request.settlement.tag_limit = Tag{std::max<std::uint64_t>(field.varint, 1)};
    if (field.key == key(parting_field, Type::varint))
      request.parting =
          field.varint == static_cast<std::uint64_t>(Parting::lost) ? Parting::lost : Parting::undecided;
  }
}

void encode_tags(TagRange tags, v1::TagRange& out) {
  out.set_first(tags.first.value);
  out.set_count(tags.count);
}

template <class Request>
void encode_settlement(const Settlement& settlement, Request& out) {
  for (const TagRange tags : settlement.acks) encode_tags(tags, *out.add_acks());
  for (const Nack& nack : settlement.nacks) {
    v1::Nack& entry = *out.add_nacks();
    encode_tags(nack.tags, *entry.mutable_tags());
    if (nack.retry_after) encode_duration(*nack.retry_after, *entry.mutable_retry_after());
    entry.set_reason(nack.reason);
  }
  for (const TagRange tags : settlement.extensions) encode_tags(tags, *out.add_extensions());
}

}  // namespace

Result<ConsumeRequest> decode_consume_request(std::string_view bytes, std::uint32_t max_tag_ranges,
                                              Sender sender) {
  v1::ConsumeRequest request;
  if (auto refusal = parse_settlement(bytes, max_tag_ranges, request)) return *refusal;
  ConsumeRequest decoded;
  if (request.has_subscribe()) {
    const v1::Subscribe& subscribe = request.subscribe();
    auto& [queue, subscription] = decoded.subscribe.emplace(ConsumeRequest::Subscribe());
    if (auto refusal = decode_queue_and_group(subscribe, queue, subscription)) return *refusal;
    if (auto refusal = check_label("consumer", subscribe.name())) return *refusal;
    if (subscribe.max_in_flight() != 0) subscription.max_in_flight = subscribe.max_in_flight();
    subscription.max_in_flight_per_source = subscribe.max_in_flight_per_source();
    subscription.revoke_nacked = subscribe.revoke_nacked();
    subscription.name = subscribe.name();
  }
  if (auto refusal = decode_settlement(request, decoded.settlement)) return *refusal;
  decoded.settlement.max_in_flight = request.max_in_flight();
  if (request.has_release()) {
    if (request.has_subscribe()) return invalid("the request that subscribes has nothing to release");
    std::vector<TagRange>& kept = decoded.settlement.release_except.emplace();
    for (const v1::TagRange& tags : request.release().keep()) kept.push_back(decode_tags(tags));
  }
  if (sender == Sender::broker) decode_broker_fields(bytes, decoded);
  return decoded;
}

Result<PullRequest> decode_pull_request(std::string_view bytes) {
  v1::PullRequest request;
  if (auto refusal = parse(bytes, request)) return *refusal;
  PullRequest decoded;
  if (auto refusal = decode_queue_and_group(request, decoded.queue, decoded.subscription)) return *refusal;
  if (auto refusal = decode_duration("wait", request.wait(), max_pull_wait, decoded.wait)) return *refusal;
  decoded.subscription.max_in_flight = std::max(request.max_messages(), 1U);
  decoded.subscription.name = "pull";
  return decoded;
}

Result<SettleRequest> decode_settle_request(std::string_view bytes, std::uint32_t max_tag_ranges) {
  v1::SettleRequest request;
  if (auto refusal = parse_settlement(bytes, max_tag_ranges, request)) return *refusal;
  if (auto refusal = check_name("queue", request.queue())) return *refusal;
  if (request.receipt().empty())
    return invalid("the receipt is empty; it comes with each PullResponse that has messages");
  SettleRequest decoded{request.queue(), request.receipt()};
  if (auto refusal = decode_settlement(request, decoded.settlement)) return *refusal;
  return decoded;
}

std::string encode(const ConsumeRequest& request) {
  v1::ConsumeRequest out;
  if (request.subscribe) {
    const Subscription& subscription = request.subscribe->subscription;
    v1::Subscribe& subscribe = *out.mutable_subscribe();
    subscribe.set_queue(request.subscribe->queue);
    subscribe.set_group(subscription.group);
    subscribe.set_max_in_flight(subscription.max_in_flight);
    subscribe.set_max_in_flight_per_source(subscription.max_in_flight_per_source);
    subscribe.set_revoke_nacked(subscription.revoke_nacked);
    subscribe.set_name(subscription.name);
  }
  const Settlement& settlement = request.settlement;
  encode_settlement(settlement, out);
  out.set_max_in_flight(settlement.max_in_flight);
  if (settlement.release_except) {
    v1::Release& release = *out.mutable_release();
    for (const TagRange tags : *settlement.release_except) encode_tags(tags, *release.add_keep());
  }
  std::string bytes = out.SerializeAsString();
  if (settlement.tag_limit) put(bytes, tag_limit_field, settlement.tag_limit->value);
  if (request.parting != Parting::none)
    put(bytes, parting_field, static_cast<std::uint64_t>(request.parting));
  return bytes;
}

std::string encode(const PullRequest& request) {
  v1::PullRequest out;
  out.set_queue(request.queue);
  out.set_group(request.subscription.group);
  out.set_max_messages(request.subscription.max_in_flight);
  encode_duration(request.wait, *out.mutable_wait());
  return out.SerializeAsString();
}

std::string encode(const SettleRequest& request) {
  v1::SettleRequest out;
  out.set_queue(request.queue);
  out.set_receipt(request.receipt);
  encode_settlement(request.settlement, out);
  return out.SerializeAsString();
}

}  // namespace fairlane::wire
