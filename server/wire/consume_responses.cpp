#include "server/wire/consume_responses.hpp"

#include <absl/strings/numbers.h>

#include "common/fields.hpp"
#include "server/wire/broker_fields.hpp"
#include "server/wire/protobuf.hpp"
#include "server/wire/response_queue.hpp"

namespace fairlane::wire {
namespace {

constexpr std::string_view ordering_header = "fairlane-ordering";
constexpr std::string_view ack_timeout_header = "fairlane-ack-timeout-ms";
constexpr std::string_view release_header = "fairlane-release";

// Of a Duration or a Timestamp.
Duration time_in(std::string_view message) {
  const Fields fields(message);
  return std::chrono::seconds(fields.number(1)) + Duration(fields.number(2));
}

// A broker writes the messages last.
Delivery decode_delivery(const Rope& encoded, Joined& joined, const Frame::Owner& owner) {
  using Wire = v1::Delivery;
  Delivery delivery{.messages = encoded, .owner = &owner};
  RopeReader reader(encoded, joined);
  for (RopeReader::Field field; reader.next(field) && field.key >> 3 != Wire::kMessagesFieldNumber;
       delivery.messages = reader.rest()) {
    const std::uint32_t number = field.key >> 3;
    if (number == Wire::kClientFieldNumber) delivery.client = joined.of(field.bytes);
    if (number == Wire::kSourceFieldNumber) delivery.source = joined.of(field.bytes);
    if (number == Wire::kFirstTagFieldNumber) delivery.first_tag = {field.varint};
    if (number == Wire::kFirstIdFieldNumber) delivery.first_id = {field.varint};
    if (number == Wire::kAttemptFieldNumber) delivery.attempt = static_cast<std::uint32_t>(field.varint);
    if (number == Wire::kPublishTimeFieldNumber)
      delivery.publish_time = WallTime(time_in(joined.of(field.bytes)));
    if (number == Wire::kRedeliveredFieldNumber) delivery.redelivered = field.varint != 0;
  }
  return delivery;
}

// Calls deliver(delivery) for the deliveries, and other(number, varint, bytes) for the other fields, in their
// order.
template <class Deliver, class Other>
void read_deliveries(Frame response, Deliver deliver, Other other) {
  struct Reading {
    explicit Reading(Frame read) : frame(std::move(read)) {
      frame.for_each_part([&](std::string_view part) { pieces.push_back(part); });
    }
    const Frame frame;
    std::vector<std::string_view> pieces;
    Joined joined;
  };
  const auto reading = std::make_shared<Reading>(std::move(response));
  const Frame::Owner owner = reading;
  RopeReader reader(Rope(reading->pieces), reading->joined);
  for (RopeReader::Field field; reader.next(field);) {
    field.key == key(v1::ConsumeResponse::kDeliveriesFieldNumber, Type::bytes)
        ? deliver(decode_delivery(field.bytes, reading->joined, owner))
        : other(field.key >> 3, field.varint, reading->joined.of(field.bytes));
  }
}

}  // namespace

Metadata encode(const notice::Subscribed& subscribed) {
  Metadata metadata;
  metadata.emplace_back(ordering_header, name_of(subscribed.ordering));
  metadata.emplace_back(
      ack_timeout_header,
      std::to_string(std::chrono::floor<std::chrono::milliseconds>(subscribed.ack_timeout).count()));
  if (subscribed.can_release) metadata.emplace_back(release_header, "1");
  return metadata;
}

notice::Subscribed decode_subscribed(const Metadata& metadata) {
  notice::Subscribed subscribed{.can_release = false};
  for (const auto& [name, value] : metadata) {
    for (const Ordering ordering : {Ordering::fifo, Ordering::relaxed}) {
      if (name == ordering_header && value == name_of(ordering)) subscribed.ordering = ordering;
    }
    if (std::int64_t timeout = 0; name == ack_timeout_header && absl::SimpleAtoi(value, &timeout))
      subscribed.ack_timeout = std::chrono::milliseconds(timeout);
    if (name == release_header) subscribed.can_release = true;
  }
  return subscribed;
}

ConsumeListener::Flow decode_consume_response(Frame response, ConsumeListener& listener) {
  using Wire = v1::ConsumeResponse;
  if (const auto passed_on = listener.pass_on(response)) return *passed_on;
  auto flow = ConsumeListener::Flow::open;
  const auto notify = [&](std::uint32_t number, std::uint64_t value, std::string_view bytes) {
    if (number == Wire::kRevokedFieldNumber) {
      const Fields tags(bytes);
      listener.notify(notice::Revoked{
          {{tags.number(v1::TagRange::kFirstFieldNumber)}, tags.number(v1::TagRange::kCountFieldNumber)}});
    }
    if (number == Wire::kAckTimeoutFieldNumber) listener.notify(notice::AckTimeoutChanged{time_in(bytes)});
    if (number == Wire::kReleasedBelowFieldNumber) listener.notify(notice::Released{{value}});
    if (number == starved_field) listener.notify(notice::Starved{value != 0});
    if (number == limited_field) listener.notify(notice::Limited{{value}});
    if (number == isolating_field) listener.notify(notice::Isolating{value != 0});
  };
  read_deliveries(
      std::move(response), [&](const Delivery& delivery) { flow = listener.deliver(delivery); }, notify);
  return flow;
}

Frame encode(const Pulled& pulled) {
  ResponseQueue deliveries;
  for (const OwnedDelivery& delivery : pulled.deliveries) deliveries.add(delivery.view());
  std::string receipt;
  put(receipt, v1::PullResponse::kReceiptFieldNumber, pulled.receipt);
  Frame response = deliveries.take_all();
  response.append(receipt);
  return response;
}

Pulled decode_pulled(Frame response) {
  Pulled pulled;
  read_deliveries(
      std::move(response), [&](const Delivery& delivery) { pulled.deliveries.emplace_back(delivery); },
      [&](std::uint32_t number, std::uint64_t, std::string_view bytes) {
        if (number == v1::PullResponse::kReceiptFieldNumber) pulled.receipt = bytes;
      });
  return pulled;
}

}  // namespace fairlane::wire
