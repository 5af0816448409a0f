// The requests that protobuf parses for us: what is counted and decompressed before it, and checked after it.
// Each input goes to every decoder.
#define ZLIB_CONST
#include <zlib.h>

#include <algorithm>

#include "common/fields.hpp"
#include "server/wire/consume_requests.hpp"
#include "server/wire/inflate.hpp"
#include "server/wire/queue_messages.hpp"
#include "tests/fuzz/reference.hpp"
#include "tests/fuzz/target.hpp"

namespace fairlane::fuzz {
namespace {

constexpr int range_limit = 6;
constexpr std::int64_t twelve_hours = 12 * 3600;

// Null if it is refused, as it must be exactly if it is not valid.
template <class T>
const T* accepted(const model::Result<T>& decoded, bool valid, std::string_view kind) {
  if (const auto* refusal = std::get_if<model::Refusal>(&decoded)) {
    expect(!valid, "a valid request is refused", refusal->message);
    expect_plain_line(refusal->message);
    return nullptr;
  }
  expect(valid, "a request is accepted that is not valid", kind);
  return &std::get<T>(decoded);
}

template <class Request>
bool is_valid_settlement(const Request& request, int kept_ranges = 0) {
  return request.acks_size() + request.nacks_size() + request.extensions_size() + kept_ranges <=
             range_limit &&
         std::ranges::all_of(request.nacks(), [](const v1::Nack& nack) {
           return is_within(nack.retry_after(), twelve_hours);
         });
}

template <class Request>
void compare_settlement(const model::Settlement& ours, const Request& theirs) {
  const auto same_tags = [](const model::TagRange& one, const v1::TagRange& other) {
    return one.first.value == other.first() && one.count == other.count();
  };
  const auto same_nack = [&](const model::Nack& one, const v1::Nack& other) {
    // A long reason is cut before the character that would pass 256 bytes.
    const bool same_reason =
        other.reason().starts_with(one.reason) && is_utf8(one.reason) && one.reason.size() <= 256 &&
        (other.reason().size() > 256 ? one.reason.size() > 252 : one.reason == other.reason());
    return same_tags(one.tags, other.tags()) && same_reason &&
           one.retry_after.has_value() == other.has_retry_after() &&
           one.retry_after.value_or(model::Duration()).count() == nanos_of(other.retry_after());
  };
  expect(std::ranges::equal(ours.acks, theirs.acks(), same_tags) &&
             std::ranges::equal(ours.nacks, theirs.nacks(), same_nack) &&
             std::ranges::equal(ours.extensions, theirs.extensions(), same_tags),
         "the settlement differs");
}

template <class Request>
bool has_valid_names(const Request& request) {
  return is_queue_name(request.queue()) && (request.group().empty() || is_queue_name(request.group()));
}

template <class Request>
void compare_names(const std::string& queue, const model::Subscription& subscription, const Request& theirs) {
  expect(
      queue == theirs.queue() && subscription.group == (theirs.group().empty() ? "default" : theirs.group()),
      "the queue or the group differs");
}

void check_consume(std::string_view input) {
  v1::ConsumeRequest theirs;
  const bool valid =
      protobuf_parses(input, theirs) && is_valid_settlement(theirs, theirs.release().keep_size()) &&
      (!theirs.has_subscribe() || (has_valid_names(theirs.subscribe()) &&
                                   theirs.subscribe().name().size() <= 512 && !theirs.has_release()));
  const auto decoded = wire::decode_consume_request(input, range_limit);
  const auto* ours = accepted(decoded, valid, "ConsumeRequest");
  if (ours == nullptr) return;
  compare_settlement(ours->settlement, theirs);
  const auto& kept = ours->settlement.release_except;
  expect(kept.has_value() == theirs.has_release() &&
             (!kept || std::ssize(*kept) == theirs.release().keep_size()),
         "the release differs");
  expect(ours->subscribe.has_value() == theirs.has_subscribe(), "only one subscribes");
  if (ours->subscribe)
    compare_names(ours->subscribe->queue, ours->subscribe->subscription, theirs.subscribe());
}

void check_pull(std::string_view input) {
  v1::PullRequest theirs;
  const bool valid =
      protobuf_parses(input, theirs) && has_valid_names(theirs) && is_within(theirs.wait(), 600);
  const auto decoded = wire::decode_pull_request(input);
  if (const auto* ours = accepted(decoded, valid, "PullRequest")) {
    compare_names(ours->queue, ours->subscription, theirs);
    expect(ours->wait.count() == nanos_of(theirs.wait()), "the wait differs");
  }
}

void check_settle(std::string_view input) {
  v1::SettleRequest theirs;
  const bool valid = protobuf_parses(input, theirs) && is_queue_name(theirs.queue()) &&
                     !theirs.receipt().empty() && is_valid_settlement(theirs);
  const auto decoded = wire::decode_settle_request(input, range_limit);
  if (const auto* ours = accepted(decoded, valid, "SettleRequest"))
    compare_settlement(ours->settlement, theirs);
}

void check_update(const v1::UpdateQueueRequest& request) {
  model::QueuePatch patch;
  if (const auto refusal = wire::decode_update(request, patch)) return expect_plain_line(refusal->message);
  const v1::QueueConfig& config = request.config();
  expect(is_within(config.ack_timeout(), twelve_hours) && is_within(config.message_ttl(), 3650 * 86'400),
         "a duration is accepted that is out of range");
  const auto masks = [&](const std::string& path) {
    return std::ranges::count(request.update_mask().paths(), path) != 0;
  };
  expect(patch.max_bytes == (masks("max_bytes") ? std::optional(config.max_bytes()) : std::nullopt) &&
             patch.groups.has_value() == masks("groups") && patch.weights.has_value() == masks("weights") &&
             patch.quotas.has_value() == masks("quotas") &&
             patch.message_ttl.has_value() == masks("message_ttl"),
         "an update does not keep to its mask");
  for (const auto& [client, weight] : patch.some_weights) {
    const auto given = config.weights().find(client);
    expect(masks("weights." + client) &&
               weight == (given == config.weights().end() ? std::nullopt : std::optional(given->second)),
           "a weight differs");
  }
}

std::size_t fields_in(std::string_view bytes, const google::protobuf::Descriptor& type, bool& has_groups) {
  std::size_t count = 0;
  for (int open_groups = 0; const auto field = take_field(bytes);) {
    open_groups += field->type == RawField::group ? 1 : field->type == RawField::group_end ? -1 : 0;
    has_groups |= open_groups > 0;
    if (field->type != RawField::group_end) ++count;
    const auto* known = type.FindFieldByNumber(static_cast<int>(field->number));
    if (open_groups == 0 && field->type == RawField::bytes && known != nullptr &&
        known->message_type() != nullptr)
      count += fields_in(field->contents, *known->message_type(), has_groups);
  }
  return count;
}

// Only requests of over a megabyte have their fields counted, and a group counts as one for every two bytes.
// So a group is put in front that leaves room for the input's fields, or for one too few.
void check_field_count(std::string_view input) {
  constexpr std::size_t field_limit = 600'000;
  v1::UpdateQueueRequest request;
  const auto fits = [&](std::size_t room) {
    constexpr std::size_t framing = 6;
    std::string padded = "\x7B";
    wire::put(padded, 1, std::string(2 * (field_limit - room) - framing, 'x'));
    return !wire::parse(padded.append("\x7C").append(input), request);
  };
  bool has_groups = false;
  const std::size_t count = fields_in(input, *request.GetDescriptor(), has_groups);
  expect(count == 0 || !fits(count - 1), "fields go uncounted");
  expect(has_groups || takes_liberties(input, *request.GetDescriptor()) || fits(count),
         "fields are counted that are not there");
}

std::string deflated(std::string_view plain, bool gzip) {
  constexpr int small_window = 9;
  z_stream stream{.next_in = reinterpret_cast<const Bytef*>(plain.data()),
                  .avail_in = static_cast<uInt>(plain.size())};
  expect(deflateInit2(&stream, 1, Z_DEFLATED, small_window + (gzip ? 16 : 0), 1, Z_DEFAULT_STRATEGY) == Z_OK,
         "zlib does not start");
  std::string out(deflateBound(&stream, plain.size()), '\0');
  stream.next_out = reinterpret_cast<Bytef*>(out.data());
  stream.avail_out = static_cast<uInt>(out.size());
  deflate(&stream, Z_FINISH);
  out.resize(stream.total_out);
  deflateEnd(&stream);
  return out;
}

void check_inflating(std::string_view input) {
  using wire::inflate_request;
  using enum wire::Inflated;
  constexpr std::size_t most = 40'000;
  std::string out;
  const bool is_whole = inflate_request(input, most, out) == whole;
  expect(out.size() <= most + (is_whole ? 0 : 1), "decompression goes past its limit");

  // Now and then long enough for the buffer to grow.
  std::string plain(input);
  if (input.size() % 16 == 1) plain.resize(16'384 * (1 + input.size() / 16 % 2) + input.size() % 3 - 1, 'x');
  const std::string packed = deflated(plain, input.size() % 3 == 0);
  expect(inflate_request(packed, plain.size(), out) == whole && out == plain,
         "a request at the limit is lost");
  expect(plain.empty() || inflate_request(packed, plain.size() - 1, out) == too_large,
         "a request over the limit passes");
  expect(inflate_request(packed.substr(0, input.size() % packed.size()), most, out) == malformed &&
             inflate_request(packed + "x", most, out) == malformed,
         "compressed data passes that is cut short or goes on");
}

void run_requests(std::string_view input) {
  check_consume(input);
  check_pull(input);
  check_settle(input);
  if (v1::UpdateQueueRequest update; protobuf_parses(input, update)) {
    check_update(update);
    // It copies megabytes.
    if (input.size() % 16 == 0) check_field_count(input);
  }
  check_inflating(input);
}

}  // namespace

const Target requests_target{"requests", run_requests, mutate_message};

}  // namespace fairlane::fuzz
