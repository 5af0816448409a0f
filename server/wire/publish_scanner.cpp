#include "server/wire/publish_scanner.hpp"

#include <array>

#include <fmt/core.h>

#include "common/text.hpp"
#include "common/wire.hpp"
#include "server/model/names.hpp"
#include "server/model/queue_config.hpp"

namespace fairlane::wire {
namespace {

// A run is freed only when all of it is acked, so a large batch is cut into several.
constexpr std::uint32_t run_target_bytes = 120 << 10;
static_assert(run_target_bytes / 2 <= Run::max_count, "an empty message takes two bytes");
// Scratch space above this many entries is given back after use.
constexpr std::size_t kept_entries = 1 << 16;

Refusal malformed(std::string_view cause) {
  return {Reason::malformed_request, fmt::format("malformed PublishRequest: {}", cause)};
}

// These return what is wrong, or null.
const char* header_fault(std::string_view entry) {
  Reader reader(entry);
  for (Field field; reader.next(field);) {
    const bool is_text = field.key == key(1, Type::bytes) || field.key == key(2, Type::bytes);
    if (is_text && !is_utf8(field.bytes)) return "has a header that is not valid UTF-8";
  }
  return reader.failed() ? "has a header that is not valid protobuf" : nullptr;
}

const char* message_fault(const Rope& message, Joined& joined) {
  RopeReader reader(message, joined);
  for (RopeReader::Field field; reader.next(field);) {
    if (field.key != key(2, Type::bytes)) continue;
    if (const char* fault = header_fault(joined.of(field.bytes))) return fault;
  }
  return reader.failed() ? "is not valid protobuf" : nullptr;
}

// The size of the first entry, if that is a message of up to 16 KiB with nothing but a payload. Otherwise
// zero.
[[gnu::always_inline]] inline std::uint32_t plain_entry_size(std::string_view bytes) {
  if (bytes.size() < 6) return 0;
  const auto at = [&](std::size_t index) -> std::uint32_t {
    return static_cast<unsigned char>(bytes[index]);
  };
  if (at(0) != key(15, Type::bytes)) return 0;
  if (at(1) < 0x80) return at(2) == key(1, Type::bytes) && at(3) + 2 == at(1) ? at(1) + 2 : 0;
  if (at(2) >= 0x80 || at(3) != key(1, Type::bytes) || at(4) < 0x80 || at(5) >= 0x80) return 0;
  const std::uint32_t length = (at(1) & 0x7F) | at(2) << 7;
  return ((at(4) & 0x7F) | at(5) << 7) + 3 == length ? length + 3 : 0;
}

// Protobuf merges a message that is given in several parts. Returns false if this part is malformed.
bool merge_duration(std::string_view part, std::array<std::int64_t, 2>& seconds_and_nanos) {
  Reader reader(part);
  for (Field field; reader.next(field);) {
    if (field.key == key(1, Type::varint)) seconds_and_nanos[0] = static_cast<std::int64_t>(field.varint);
    if (field.key == key(2, Type::varint)) seconds_and_nanos[1] = static_cast<std::int32_t>(field.varint);
  }
  return !reader.failed();
}

template <class T>
void reset(std::vector<T>& scratch) {
  scratch.clear();
  if (scratch.capacity() > kept_entries) scratch.shrink_to_fit();
}

}  // namespace

void PublishScanner::release() {
  if (request_.use_count() > 1) request_ = std::make_shared<PublishRequest>();
  PublishRequest& request = *request_;
  request.owner.reset();
  request.joined.clear();
  request.queue = request.producer_id = {};
  request.sequence = 0;
  reset(request.pieces);
  reset(request.batches);
  reset(request.ends);
}

Outcome PublishScanner::scan(const Rope& bytes, Frame::Owner owner, Depth depth) {
  release();
  PublishRequest& request = *request_;
  request.owner = std::move(owner);
  for (Rope rest = bytes; rest.size() != 0; rest.remove_prefix(rest.head().size()))
    request.pieces.push_back(rest.head());
  request.encoded = Rope(request.pieces);
  pieces_ = 0;
  std::size_t batches = 0;

  RopeReader reader(request.encoded, request.joined);
  for (RopeReader::Field field; reader.next(field);) {
    if (field.key == key(2, Type::bytes)) {
      if (depth == Depth::head) continue;
      if (auto refusal = scan_batch(field.bytes, batches++)) return refusal;
    } else if (field.key == key(1, Type::bytes)) {
      request.queue = request.joined.of(field.bytes);
      // Of a repeated field the last counts, but each has to be well formed.
      if (!is_utf8(request.queue)) return check_name("queue", request.queue);
    } else if (field.key == key(3, Type::bytes)) {
      request.producer_id = request.joined.of(field.bytes);
      if (!is_utf8(request.producer_id)) return malformed("producer_id is not valid UTF-8");
    } else if (field.key == key(4, Type::varint)) {
      request.sequence = field.varint;
    }
  }
  if (reader.failed()) return malformed("it is not valid protobuf");
  if (auto refusal = check_name("queue", request.queue)) return refusal;
  return check_producer(request.producer_id, request.sequence);
}

// The loop that most messages pass. It adds them to the open stretch, and returns how many bytes they take.
std::size_t PublishScanner::scan_plain_messages(std::string_view bytes) {
  PublishRequest& request = *request_;
  const std::uint32_t begin = request.ends.back();
  const std::size_t count_before = request.ends.size();
  bytes = bytes.substr(0, run_target_bytes - std::min(run_target_bytes, begin));
  std::uint32_t end = begin;
  for (std::uint32_t size = 0; (size = plain_entry_size(bytes)) != 0; bytes.remove_prefix(size)) {
    if (size > bytes.size() || size > max_message_bytes_) break;
    request.ends.push_back(end += size);
  }
  request.batches.back().count += static_cast<std::uint32_t>(request.ends.size() - count_before);
  return end - begin;
}

Outcome PublishScanner::scan_batch(const Rope& batch, std::size_t index) {
  PublishRequest& request = *request_;
  const std::size_t first_stretch = request.batches.size();
  const std::size_t first_message = request.ends.size();
  std::string_view source;
  std::array<std::int64_t, 2> given_delay{};
  bool stretch_open = false;

  RopeReader reader(batch, request.joined);
  Rope entry = batch;
  for (RopeReader::Field field; reader.next(field); entry = reader.rest()) {
    if (field.key != key(15, Type::bytes)) {
      stretch_open = false;
      if (field.key == key(2, Type::bytes) && !merge_duration(request.joined.of(field.bytes), given_delay))
        return malformed(fmt::format("the delay of batch {} is not valid protobuf", index));
      if (field.key != key(1, Type::bytes)) continue;
      source = request.joined.of(field.bytes);
      if (!is_utf8(source)) return check_label("source", source);
      continue;
    }
    if (const char* fault = message_fault(field.bytes, request.joined)) [[unlikely]] {
      return malformed(
          fmt::format("message {} of batch {} {}", request.ends.size() - first_message, index, fault));
    }
    const auto length = static_cast<std::uint32_t>(entry.size() - reader.rest().size());
    if (length > max_message_bytes_ && message_size(length) > max_message_bytes_) [[unlikely]] {
      return Refusal{
          Reason::message_too_large,
          fmt::format("message {} of batch {} is too large: its size is {} bytes, and the limit is {} "
                      "(max_message_bytes)",
                      request.ends.size() - first_message, index, message_size(length), max_message_bytes_),
          Limit::message_bytes};
    }
    if (!stretch_open && ++pieces_ > max_batches_) [[unlikely]] {
      return Refusal{Reason::request_too_large,
                     fmt::format("the request has more than {} batches (max_request_batches): send several",
                                 max_batches_),
                     Limit::request_batches};
    }
    const bool continues =
        std::exchange(stretch_open, true) && request.ends.back() + length <= run_target_bytes;
    if (!continues)
      request.batches.push_back({{}, entry, static_cast<std::uint32_t>(request.ends.size()), 0});
    ++request.batches.back().count;
    request.ends.push_back(continues ? request.ends.back() + length : length);
    if (reader.rest().size() != 0) reader.skip(scan_plain_messages(reader.rest().head()));
  }
  if (reader.failed()) return malformed(fmt::format("batch {} is not valid protobuf", index));
  if (auto refusal = check_length("source", source, std::min<std::size_t>(max_name_bytes_, max_label_length)))
    return refusal;
  Duration delay{};
  if (given_delay[0] != 0 || given_delay[1] != 0) {
    if (auto refusal = check_duration("delay", given_delay[0], given_delay[1], max_delay, delay))
      return refusal;
  }
  // The source and the delay may come after the messages.
  for (std::size_t i = first_stretch; i < request.batches.size(); ++i) {
    request.batches[i].source = source;
    request.batches[i].delay = delay;
  }
  return std::nullopt;
}

}  // namespace fairlane::wire
