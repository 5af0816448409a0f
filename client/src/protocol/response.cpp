#include "client/src/protocol/response.hpp"

#include <algorithm>

#include "client/src/protocol/fields.hpp"

namespace fairlane::detail {
namespace {

using fields::bytes;
using fields::varint;

bool decode(std::string_view encoded, TagRange& tags) {
  wire::Reader reader(encoded);
  for (wire::Field field; reader.next(field);) {
    if (field.key == varint(fields::TagRange::first)) tags.first = field.varint;
    if (field.key == varint(fields::TagRange::count)) tags.count = field.varint;
  }
  return !reader.failed();
}

bool decode(std::string_view encoded, Delivery& delivery) {
  using F = fields::Delivery;
  wire::Reader reader(encoded);
  const char* messages = reader.position();
  std::uint64_t count = 0;
  for (wire::Field field; reader.next(field);) {
    if (field.key == bytes(F::messages)) {
      ++count;
      continue;
    }
    if (count == 0) messages = reader.position();
    switch (field.key) {
        // clang-format off
      case bytes(F::client):       delivery.client = field.bytes; break;
      case bytes(F::source):       delivery.source = field.bytes; break;
      case bytes(F::publish_time): delivery.encoded_time = field.bytes; break;
      case varint(F::first_tag):   delivery.tags.first = field.varint; break;
      case varint(F::first_id):    delivery.first_id = field.varint; break;
      case varint(F::attempt):     delivery.attempt = static_cast<std::uint32_t>(field.varint); break;
      case varint(F::redelivered): delivery.redelivered = field.varint != 0; break;
      default: break;
        // clang-format on
    }
  }
  delivery.tags.count = count;
  delivery.encoded_messages = encoded.substr(static_cast<std::size_t>(messages - encoded.data()));
  return !reader.failed();
}

}  // namespace

std::optional<Response> decode_response(Bytes encoded) {
  Response response{std::move(encoded)};
  wire::Reader reader(response.bytes.view);
  for (wire::Field field; reader.next(field);) {
    if (field.key == bytes(fields::ConsumeResponse::deliveries)) {
      // A response's deliveries tend to be alike, which saves growing the vector step by step.
      if (response.deliveries.empty()) {
        response.deliveries.reserve(
            response.bytes.view.size() / std::max<std::size_t>(field.bytes.size(), 128) + 1);
      }
      Delivery& delivery = response.deliveries.emplace_back();
      if (!decode(field.bytes, delivery)) return std::nullopt;
      response.messages += delivery.tags.count;
      if (delivery.tags.count == 0) response.deliveries.pop_back();
    } else if (field.key == bytes(fields::ConsumeResponse::revoked)) {
      if (!decode(field.bytes, response.revoked.emplace_back())) return std::nullopt;
    } else if (field.key == bytes(fields::ConsumeResponse::ack_timeout)) {
      response.ack_timeout = fields::decode_seconds(field.bytes);
    } else if (field.key == varint(fields::ConsumeResponse::released_below)) {
      response.released_below = field.varint;
    }
  }
  if (reader.failed()) return std::nullopt;
  return response;
}

}  // namespace fairlane::detail
