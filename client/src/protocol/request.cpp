#include "client/src/protocol/request.hpp"

#include <algorithm>

#include "client/src/protocol/fields.hpp"
#include "common/text.hpp"

namespace fairlane::detail {
namespace {

using F = fields::ConsumeRequest;
using fields::bytes_field;
using fields::varint_field;

// Nacks with long reasons make a request large before it has many ranges.
constexpr std::size_t full_request_bytes = std::size_t{256} << 10;

std::string range_field(std::uint32_t number, TagRange tags) {
  return bytes_field(number, varint_field(fields::TagRange::first, tags.first) +
                                 varint_field(fields::TagRange::count, tags.count));
}

// Protobuf refuses a whole request if one string is not UTF-8. The reason is cut here to a length that is
// still more than the broker keeps.
std::string as_reason(std::string_view text) {
  constexpr std::size_t enough = 1024;
  std::size_t size = std::min(text.size(), enough);
  while (size < text.size() && size > enough - 3 && (text[size] & 0xC0) == 0x80) --size;
  text = text.substr(0, size);
  return is_utf8(text) ? std::string(text) : printable(text);
}

}  // namespace

void Request::subscribe(const Subscribe& subscribe) {
  using S = fields::Subscribe;
  encoded_ += bytes_field(F::subscribe,
                          bytes_field(S::queue, subscribe.queue) + bytes_field(S::group, subscribe.group) +
                              varint_field(S::max_in_flight, subscribe.max_in_flight) +
                              varint_field(S::max_in_flight_per_source, subscribe.max_in_flight_per_source) +
                              varint_field(S::revoke_nacked, 1) + bytes_field(S::name, subscribe.name));
}

void Request::ack(TagRange tags) {
  if (tags.count == 0) return;
  if (tags.first != acks_.end()) {
    encode_acks();
    acks_.first = tags.first;
  }
  acks_.count += tags.count;
}

void Request::nack(Tag tag, std::optional<std::chrono::milliseconds> retry_after, std::string_view reason) {
  std::string nack = range_field(fields::Nack::tags, {tag, 1});
  if (retry_after) {
    nack += fields::duration_field(fields::Nack::retry_after,
                                   std::max(*retry_after, std::chrono::milliseconds(0)));
  }
  if (!reason.empty()) nack += bytes_field(fields::Nack::reason, as_reason(reason));
  // The broker applies acks first only within one request.
  encode_acks();
  add_range(bytes_field(F::nacks, nack));
}

void Request::extend(TagRange tags) {
  if (tags.count > 0) add_range(range_field(F::extensions, tags));
}

void Request::release_all_except(std::span<const TagRange> kept) {
  std::string release;
  for (const TagRange tags : kept) release += range_field(fields::Release::keep, tags);
  encode_acks();
  add_range(bytes_field(F::release, release));
}

void Request::set_max_in_flight(std::uint32_t max_in_flight) {
  encoded_ += varint_field(F::max_in_flight, max_in_flight);
}

Bytes Request::take() {
  encode_acks();
  if (full_.empty()) {
    ranges_ = 0;
    return Bytes::of(std::exchange(encoded_, {}));
  }
  Bytes oldest = Bytes::of(std::move(full_.front()));
  full_.pop_front();
  return oldest;
}

void Request::encode_acks() {
  if (acks_.count > 0) add_range(range_field(F::acks, std::exchange(acks_, {})));
}

void Request::add_range(const std::string& field) {
  encoded_ += field;
  if (++ranges_ < max_ranges_per_request && encoded_.size() < full_request_bytes) return;
  full_.push_back(std::exchange(encoded_, {}));
  ranges_ = 0;
}

}  // namespace fairlane::detail
