#include "server/wire/messages.hpp"

#include <fmt/core.h>

#include "common/compat/protobuf_log.hpp"
#include "common/fields.hpp"
#include "common/text.hpp"
#include "server/model/names.hpp"
#include "server/model/queue_config.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {
namespace {

using model::Refusal;

constexpr std::chrono::minutes max_pull_wait{10};
constexpr std::size_t max_reason_bytes = 256;
constexpr std::size_t default_page_size = 100;
constexpr std::size_t max_page_size = 1000;
// Protobuf makes an object of some 50 bytes from a field of two. This is enough for the most nacks.
constexpr std::size_t max_fields = 600'000;

// Protobuf would log each string that is not UTF-8; the client is told, and the log is not its to fill.
[[maybe_unused]] const bool protobuf_is_silent = compat::silence_protobuf_log();

model::TagRange decode_tags(const v1::TagRange& tags) { return {{tags.first()}, tags.count()}; }

// Between two characters, as it goes into a header.
std::string cut_reason(const std::string& reason) {
  std::string cut = reason.substr(0, max_reason_bytes);
  while (!is_utf8(cut)) cut.pop_back();
  return cut;
}

// At most how many protobuf would find, those of inner messages included. The types are not recursive.
std::size_t count_fields(std::string_view bytes, const google::protobuf::Descriptor& type) {
  std::size_t count = 0;
  wire::Reader reader(bytes);
  const char* start = reader.position();
  for (wire::Field field; reader.next(field); start = reader.position()) {
    const auto encoding = static_cast<wire::Type>(field.key & 7);
    const auto* known =
        encoding == wire::Type::bytes ? type.FindFieldByNumber(static_cast<int>(field.key >> 3)) : nullptr;
    count += encoding == wire::Type::group ? (reader.position() - start) / 2 : 1;
    if (known != nullptr && known->message_type() != nullptr)
      count += count_fields(field.bytes, *known->message_type());
  }
  return count + (bytes.data() + bytes.size() - start) / 2;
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
      wire::for_each_entry(bytes, field, [&](std::string_view) { ++ranges; });
  }
  if (ranges <= most) {
    if (auto refusal = parse(bytes, request)) return refusal;
    ranges = request.acks_size() + request.nacks_size() + request.extensions_size() + kept_ranges(request);
  }
  if (ranges <= most) return std::nullopt;
  return Refusal{
      model::Reason::request_too_large,
      fmt::format("the request has {} ranges of tags, and the limit is {} (max_tag_ranges): send several",
                  ranges, most),
      model::Limit::tag_ranges};
}

template <class Request>
Outcome decode_settlement(const Request& request, model::Settlement& settlement) {
  for (const v1::TagRange& tags : request.acks()) settlement.acks.push_back(decode_tags(tags));
  for (const v1::Nack& nack : request.nacks()) {
    settlement.nacks.push_back({.tags = decode_tags(nack.tags()), .reason = cut_reason(nack.reason())});
    if (!nack.has_retry_after()) continue;
    if (auto refusal = decode_duration("retry_after", nack.retry_after(), model::max_timeout,
                                       settlement.nacks.back().retry_after.emplace()))
      return refusal;
  }
  for (const v1::TagRange& tags : request.extensions()) settlement.extensions.push_back(decode_tags(tags));
  return std::nullopt;
}

template <class Request>
Outcome decode_queue_and_group(const Request& request, std::string& queue,
                               model::Subscription& subscription) {
  queue = request.queue();
  if (!request.group().empty()) subscription.group = request.group();
  if (auto refusal = model::check_name("queue", queue)) return refusal;
  return model::check_name("group", subscription.group);
}

}  // namespace

Outcome parse(std::string_view bytes, google::protobuf::Message& message) {
  if (bytes.size() > 2 * max_fields && count_fields(bytes, *message.GetDescriptor()) > max_fields) {
    return Refusal{model::Reason::request_too_large,
                   fmt::format("the {} is malformed or has more than {} fields",
                               message.GetDescriptor()->name(), max_fields)};
  }
  if (message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return std::nullopt;
  return Refusal{
      model::Reason::malformed_request,
      fmt::format("malformed {}: it is not valid protobuf, or has a string that is not valid UTF-8",
                  message.GetDescriptor()->name())};
}

Outcome decode_duration(std::string_view field, const google::protobuf::Duration& duration,
                        model::Duration most, model::Duration& out) {
  return model::check_duration(field, duration.seconds(), duration.nanos(), most, out);
}

void encode_duration(model::Duration duration, google::protobuf::Duration& out) {
  out.set_seconds(duration.count() / std::nano::den);
  out.set_nanos(static_cast<std::int32_t>(duration.count() % std::nano::den));
}

Outcome decode_page_size(std::int32_t requested, std::size_t& out) {
  if (requested < 0) return invalid("page_size is negative");
  out = requested == 0 ? default_page_size : std::min<std::size_t>(requested, max_page_size);
  return std::nullopt;
}

Decoded<ConsumeRequest> decode_consume_request(std::string_view bytes, std::uint32_t max_tag_ranges) {
  v1::ConsumeRequest request;
  if (auto refusal = parse_settlement(bytes, max_tag_ranges, request)) return *refusal;
  ConsumeRequest decoded;
  if (request.has_subscribe()) {
    const v1::Subscribe& subscribe = request.subscribe();
    auto& [queue, subscription] = decoded.subscribe.emplace(ConsumeRequest::Subscribe());
    if (auto refusal = decode_queue_and_group(subscribe, queue, subscription)) return *refusal;
    if (auto refusal = model::check_label("consumer", subscribe.name())) return *refusal;
    if (subscribe.max_in_flight() != 0) subscription.max_in_flight = subscribe.max_in_flight();
    subscription.max_in_flight_per_source = subscribe.max_in_flight_per_source();
    subscription.revoke_nacked = subscribe.revoke_nacked();
    subscription.name = subscribe.name();
  }
  if (auto refusal = decode_settlement(request, decoded.settlement)) return *refusal;
  decoded.settlement.max_in_flight = request.max_in_flight();
  if (request.has_release()) {
    if (request.has_subscribe()) return invalid("the request that subscribes has nothing to release");
    std::vector<model::TagRange>& kept = decoded.settlement.release_except.emplace();
    for (const v1::TagRange& tags : request.release().keep()) kept.push_back(decode_tags(tags));
  }
  return decoded;
}

Outcome check_place(const ConsumeRequest& request, bool first) {
  if (request.subscribe.has_value() == first) return std::nullopt;
  return invalid(first ? "the first ConsumeRequest must subscribe"
                       : "only the first ConsumeRequest may subscribe");
}

Decoded<PullRequest> decode_pull_request(std::string_view bytes) {
  v1::PullRequest request;
  if (auto refusal = parse(bytes, request)) return *refusal;
  PullRequest decoded;
  if (auto refusal = decode_queue_and_group(request, decoded.queue, decoded.subscription)) return *refusal;
  if (auto refusal = decode_duration("wait", request.wait(), max_pull_wait, decoded.wait)) return *refusal;
  decoded.subscription.max_in_flight = std::max(request.max_messages(), 1U);
  decoded.subscription.name = "pull";
  return decoded;
}

Decoded<SettleRequest> decode_settle_request(std::string_view bytes, std::uint32_t max_tag_ranges) {
  v1::SettleRequest request;
  if (auto refusal = parse_settlement(bytes, max_tag_ranges, request)) return *refusal;
  if (auto refusal = model::check_name("queue", request.queue())) return *refusal;
  if (request.receipt().empty())
    return invalid("the receipt is empty; it comes with each PullResponse that has messages");
  SettleRequest decoded{request.queue(), request.receipt()};
  if (auto refusal = decode_settlement(request, decoded.settlement)) return *refusal;
  return decoded;
}

}  // namespace fairlane::wire
