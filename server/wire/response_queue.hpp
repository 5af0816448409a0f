#pragma once

#include <cstddef>
#include <list>

#include "server/model/consuming.hpp"

namespace fairlane::wire {

using namespace model;

// Encodes a consumer's deliveries and revocations, in order, as ConsumeResponses.
//
// A consumer reads a response's revocations before its deliveries, so no response has a revocation that
// came after one of its deliveries. A response passes `target_bytes` only to hold one large delivery,
// which keeps each under the 4 MiB that stock clients accept.
class ResponseQueue {
 public:
  static constexpr std::size_t target_bytes = 1 << 20;

  void add(const Delivery& delivery);
  // Subscribed and Stopped are no part of a response, and are left out.
  void add(const Notice& notice);
  // A whole response of another broker.
  void add_encoded(Frame response);
  // Moves all of `later` to the end, merging responses where that is allowed.
  void append(ResponseQueue& later);

  bool empty() const { return responses_.empty(); }
  std::size_t bytes() const { return bytes_; }
  Frame take();
  // As one response, for a call that has only one.
  Frame take_all();

 private:
  struct Response {
    Frame frame;
    bool revokes = false;
    bool delivers = false;
    // Not encoded yet, because the next revocation may continue it.
    TagRange open_range;
  };

  void add_revoked(TagRange revoked);
  void add_timeout(Duration ack_timeout);
  // A field that the consumer reads after the deliveries before it.
  void add_number(std::uint32_t field, std::uint64_t value);
  bool last_takes(std::size_t bytes, bool revokes) const;
  void close_range();

  std::list<Response> responses_;
  std::size_t bytes_ = 0;
};

}  // namespace fairlane::wire
