#include "server/wire/response_queue.hpp"

#include <array>
#include <utility>

#include "common/fields.hpp"
#include "server/wire/broker_fields.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {
namespace {

// A few numeric fields, encoded on the stack.
class StackFields {
 public:
  StackFields& number(std::uint32_t field, std::uint64_t value) {
    if (value != 0) end_ = put_varint_field(end_, field, value);
    return *this;
  }
  StackFields& message(std::uint32_t field, const StackFields& nested) {
    end_ = put_bytes_field(end_, field, nested.bytes());
    return *this;
  }
  StackFields& header(std::uint32_t field, std::size_t length) {
    end_ = put_bytes_header(end_, field, length);
    return *this;
  }
  std::string_view bytes() const { return {buffer_.data(), static_cast<std::size_t>(end_ - buffer_.data())}; }

  // Written out, so that `StackFields()` does not zero the buffer.
  StackFields() { end_ = buffer_.data(); }
  StackFields(const StackFields&) = delete;
  StackFields& operator=(const StackFields&) = delete;

 private:
  std::array<char, 96> buffer_;
  char* end_;
};

}  // namespace

void ResponseQueue::add(const Delivery& delivery) {
  const auto since_epoch = std::chrono::nanoseconds(delivery.publish_time.time_since_epoch()).count();
  StackFields numbers;
  numbers.number(3, delivery.first_tag.value)
      .number(4, delivery.first_id.value)
      .number(5, delivery.attempt)
      .message(6, StackFields().number(1, since_epoch / 1'000'000'000).number(2, since_epoch % 1'000'000'000))
      .number(7, delivery.redelivered ? 1 : 0);
  const std::size_t length = bytes_field_size(delivery.client.size()) +
                             bytes_field_size(delivery.source.size()) + numbers.bytes().size() +
                             delivery.messages.size();

  close_range();
  if (!last_takes(length, false)) responses_.emplace_back();
  Response& response = responses_.back();
  response.delivers = true;
  response.frame.append(StackFields().header(1, length).header(1, delivery.client.size()).bytes());
  response.frame.append(delivery.client);
  response.frame.append(StackFields().header(2, delivery.source.size()).bytes());
  response.frame.append(delivery.source);
  response.frame.append(numbers.bytes());
  delivery.append_messages_to(response.frame);
  bytes_ += bytes_field_size(length);
}

void ResponseQueue::add(const Notice& notice) {
  std::visit(
      Overloaded{
          [&](const notice::Revoked& revoked) { add_revoked(revoked.tags); },
          [&](const notice::Released& released) {
            add_number(v1::ConsumeResponse::kReleasedBelowFieldNumber, released.end.value);
          },
          [&](const notice::AckTimeoutChanged& changed) { add_timeout(changed.ack_timeout); },
          [&](const notice::Starved& starved) { add_number(starved_field, starved.is ? 1 : 0); },
          [&](const notice::Limited& limited) { add_number(limited_field, limited.limit.value); },
          [&](const notice::Isolating& isolating) { add_number(isolating_field, isolating.is ? 1 : 0); },
          [](const notice::Subscribed&) {},
          [](const notice::Stopped&) {},
      },
      notice);
}

void ResponseQueue::add_revoked(TagRange revoked) {
  if (!empty() && responses_.back().open_range.end() == revoked.first) {
    responses_.back().open_range.count += revoked.count;
    return;
  }
  close_range();
  if (!last_takes(0, true)) responses_.emplace_back();
  responses_.back().revokes = true;
  responses_.back().open_range = revoked;
}

// Protobuf would merge two of them, so each has both of its fields.
void ResponseQueue::add_timeout(Duration ack_timeout) {
  std::string timeout;
  put(timeout, 1, ack_timeout.count() / std::nano::den);
  put(timeout, 2, ack_timeout.count() % std::nano::den);
  std::string field;
  put(field, 3, timeout);
  close_range();
  responses_.emplace_back().frame.append(field);
  bytes_ += field.size();
}

void ResponseQueue::add_number(std::uint32_t field, std::uint64_t value) {
  std::string bytes;
  put(bytes, field, value);
  close_range();
  if (empty()) responses_.emplace_back();
  responses_.back().frame.append(bytes);
  bytes_ += bytes.size();
}

void ResponseQueue::add_encoded(Frame response) {
  close_range();
  bytes_ += response.size();
  responses_.push_back({.frame = std::move(response), .revokes = true, .delivers = true});
}

void ResponseQueue::append(ResponseQueue& later) {
  close_range();
  later.close_range();
  if (!later.empty() && last_takes(later.responses_.front().frame.size(), later.responses_.front().revokes)) {
    Response& first = later.responses_.front();
    responses_.back().frame.append(std::move(first.frame));
    responses_.back().revokes |= first.revokes;
    responses_.back().delivers |= first.delivers;
    later.responses_.pop_front();
  }
  responses_.splice(responses_.end(), later.responses_);
  bytes_ += std::exchange(later.bytes_, 0);
}

Frame ResponseQueue::take() {
  close_range();
  Frame frame = std::move(responses_.front().frame);
  responses_.pop_front();
  bytes_ -= frame.size();
  return frame;
}

Frame ResponseQueue::take_all() {
  Frame all;
  while (!empty()) all.append(take());
  return all;
}

bool ResponseQueue::last_takes(std::size_t bytes, bool revokes) const {
  if (empty()) return false;
  const Response& last = responses_.back();
  return last.frame.size() + bytes <= target_bytes && !(revokes && last.delivers);
}

void ResponseQueue::close_range() {
  if (empty() || responses_.back().open_range.count == 0) return;
  const TagRange range = std::exchange(responses_.back().open_range, {});
  StackFields field;
  field.message(2, StackFields().number(1, range.first.value).number(2, range.count));
  responses_.back().frame.append(field.bytes());
  bytes_ += field.bytes().size();
}

}  // namespace fairlane::wire
