#include "server/wire/protobuf.hpp"

#include <fmt/core.h>

#include "common/compat/protobuf_log.hpp"
#include "common/wire.hpp"
#include "server/model/names.hpp"

namespace fairlane::wire {
namespace {

// Protobuf makes an object of some 50 bytes from a field of two. This is enough for the most nacks.
constexpr std::size_t max_fields = 600'000;

// Protobuf would log each string that is not UTF-8; the client is told, and the log is not its to fill.
[[maybe_unused]] const bool protobuf_is_silent = compat::silence_protobuf_log();

// At most how many protobuf would find, those of inner messages included. The types are not recursive.
std::size_t count_fields(std::string_view bytes, const google::protobuf::Descriptor& type) {
  std::size_t count = 0;
  Reader reader(bytes);
  const char* start = reader.position();
  for (Field field; reader.next(field); start = reader.position()) {
    const auto encoding = static_cast<Type>(field.key & 7);
    const auto* known =
        encoding == Type::bytes ? type.FindFieldByNumber(static_cast<int>(field.key >> 3)) : nullptr;
    count += encoding == Type::group ? (reader.position() - start) / 2 : 1;
    if (known != nullptr && known->message_type() != nullptr)
      count += count_fields(field.bytes, *known->message_type());
  }
  return count + (bytes.data() + bytes.size() - start) / 2;
}

}  // namespace

Outcome parse(std::string_view bytes, google::protobuf::Message& message) {
  if (bytes.size() > 2 * max_fields && count_fields(bytes, *message.GetDescriptor()) > max_fields) {
    return Refusal{Reason::request_too_large, fmt::format("the {} is malformed or has more than {} fields",
                                                          message.GetDescriptor()->name(), max_fields)};
  }
  if (message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) return std::nullopt;
  return Refusal{
      Reason::malformed_request,
      fmt::format("malformed {}: it is not valid protobuf, or has a string that is not valid UTF-8",
                  message.GetDescriptor()->name())};
}

Outcome decode_duration(std::string_view field, const google::protobuf::Duration& duration, Duration most,
                        Duration& out) {
  return check_duration(field, duration.seconds(), duration.nanos(), most, out);
}

void encode_duration(Duration duration, google::protobuf::Duration& out) {
  out.set_seconds(duration.count() / std::nano::den);
  out.set_nanos(static_cast<std::int32_t>(duration.count() % std::nano::den));
}

}  // namespace fairlane::wire
