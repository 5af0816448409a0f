#include "server/storage/format/run_record.hpp"

#include <array>

#include <fairlane/storage/v1/records.pb.h>

#include "common/check.hpp"
#include "common/wire.hpp"
#include "server/storage/format/validation.hpp"

namespace fairlane::storage {
namespace {

// The encoding of a sint64.
std::uint64_t zigzag(std::uint64_t number) { return number << 1 ^ -(number >> 63); }
std::uint64_t unzigzag(std::uint64_t encoded) { return encoded >> 1 ^ -(encoded & 1); }

}  // namespace

RunRecord RunRecord::decode(std::string_view body) {
  RunRecord run;
  std::uint64_t published = 0;
  std::uint64_t skew = 0;
  wire::Reader reader(body);
  const char* start = reader.position();
  for (wire::Field field; reader.next(field); start = reader.position()) {
    const std::uint32_t number = field.key >> 3;
    if (number == v1::RunRecord::kMessagesFieldNumber) break;
    switch (number) {
      case v1::RunRecord::kFirstIdFieldNumber:
        run.first_id = {field.varint};
        break;
      case v1::RunRecord::kCountFieldNumber:
        run.count = field.varint;
        break;
      case v1::RunRecord::kMessageBytesFieldNumber:
        run.bytes = field.varint;
        break;
      case v1::RunRecord::kPublishTimeNanosFieldNumber:
        published = field.varint;
        break;
      case v1::RunRecord::kClientFieldNumber:
        run.client = field.bytes;
        break;
      case v1::RunRecord::kSourceFieldNumber:
        run.source = field.bytes;
        break;
      case v1::RunRecord::kDelayNanosFieldNumber:
        run.delay = model::Duration(field.varint);
        break;
      case v1::RunRecord::kClockSkewNanosFieldNumber:
        skew = unzigzag(field.varint);
        break;
    }
  }
  run.publish_time = stored_time(published);
  run.stored_at = log_time(published + skew);
  run.messages = body.substr(start - body.data());
  return run;
}

void RunRecord::write(RecordWriter& writer) const {
  FAIRLANE_CHECK(client.size() + source.size() <= max_name_bytes);
  std::array<char, max_name_bytes + 8 * (1 + wire::max_varint_size)> head;
  char* end = wire::put_varint_field(head.data(), v1::RunRecord::kFirstIdFieldNumber, first_id.value);
  end = wire::put_varint_field(end, v1::RunRecord::kCountFieldNumber, count);
  end = wire::put_varint_field(end, v1::RunRecord::kMessageBytesFieldNumber, bytes);
  const std::uint64_t published = std::chrono::nanoseconds(publish_time.time_since_epoch()).count();
  end = wire::put_varint_field(end, v1::RunRecord::kPublishTimeNanosFieldNumber, published);
  end = wire::put_bytes_field(end, v1::RunRecord::kClientFieldNumber, client);
  end = wire::put_bytes_field(end, v1::RunRecord::kSourceFieldNumber, source);
  if (delay != model::Duration::zero())
    end = wire::put_varint_field(end, v1::RunRecord::kDelayNanosFieldNumber, delay.count());
  if (const std::uint64_t skew = nanoseconds_of(stored_at) - published; skew != 0)
    end = wire::put_varint_field(end, v1::RunRecord::kClockSkewNanosFieldNumber, zigzag(skew));
  writer.add(RecordType::run, {head.data(), static_cast<std::size_t>(end - head.data())}, messages);
}

}  // namespace fairlane::storage
