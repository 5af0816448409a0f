#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "server/model/frame.hpp"

namespace fairlane::model {

// Consecutive messages of one source on their way to a consumer. They stay encoded, as the entries of a
// Batch. It is a view, which is valid during the call that passes it.
struct Delivery {
  static Delivery of(std::string_view client, std::string_view source, Tag first_tag, const Slice& slice) {
    return {client,
            source,
            first_tag,
            slice.first_id(),
            slice.failures + 1,
            slice.run->publish_time,
            slice.delivered_before || slice.restored,
            Rope(slice.run->encoded(slice.begin, slice.end)),
            slice.count(),
            slice.run};
  }

  std::uint32_t count() const { return known_count != 0 ? known_count : count_messages(); }
  // An upper bound on what it adds to a response.
  std::size_t size() const { return client.size() + source.size() + messages.size() + 80; }
  void append_messages_to(Frame& frame) const {
    run != nullptr ? frame.append(*run, messages.head()) : frame.append(messages, *owner);
  }

  std::string_view client;
  std::string_view source;
  Tag first_tag;
  MessageId first_id;
  std::uint32_t attempt = 1;
  WallTime publish_time;
  bool redelivered = false;
  Rope messages;
  // Zero if it comes from another broker. Counting takes a walk, which passing it on does not need.
  std::uint32_t known_count = 0;
  // One of these holds the messages.
  Run* run = nullptr;
  const Frame::Owner* owner = nullptr;

  std::uint32_t count_messages() const {
    Joined joined;
    RopeReader reader(messages, joined);
    std::uint32_t found = 0;
    for (RopeReader::Field field; reader.next(field);) ++found;
    return found;
  }
};

// A delivery that can be kept. It shares the messages, and does not copy them.
class OwnedDelivery {
 public:
  explicit OwnedDelivery(const Delivery& delivery)
      : delivery_(delivery),
        client_(delivery.client),
        source_(delivery.source),
        run_(delivery.run),
        owner_(delivery.owner != nullptr ? *delivery.owner : nullptr) {}

  Delivery view() const {
    Delivery delivery = delivery_;
    delivery.client = client_;
    delivery.source = source_;
    delivery.owner = &owner_;
    return delivery;
  }
  void offset_ids(std::uint64_t offset) { delivery_.first_id.value += offset; }

 private:
  Delivery delivery_;
  std::string client_;
  std::string source_;
  RunRef run_;
  Frame::Owner owner_;
};

}  // namespace fairlane::model
