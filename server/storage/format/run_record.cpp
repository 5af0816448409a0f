#include "server/storage/format/run_record.hpp"

#include <array>

#include "common/wire.hpp"
#include "server/core/check.hpp"
#include "server/storage/format/validation.hpp"

namespace fairlane::storage {
namespace {

enum : std::uint32_t {
  id_field = 1,
  count_field,
  bytes_field,
  time_field,
  client_field,
  source_field,
  delay_field,
  // The log's time less the wall clock's, as a sint64. It is small unless the wall clock has been set.
  skew_field,
};
constexpr std::uint32_t messages_field = 15;

std::uint64_t zigzag(std::uint64_t number) { return number << 1 ^ -(number >> 63); }
std::uint64_t unzigzag(std::uint64_t encoded) { return encoded >> 1 ^ -(encoded & 1); }

}  // namespace

RunRecord RunRecord::decode(std::string_view body) {
  RunRecord run;
  std::uint64_t published = 0;
  std::uint64_t skew = 0;
  wire::Reader reader(body);
  const char* start = reader.position();
  for (wire::Field field; reader.next(field) && field.key >> 3 != messages_field; start = reader.position()) {
    switch (field.key >> 3) {
      case id_field:
        run.first_id = {field.varint};
        break;
      case count_field:
        run.count = field.varint;
        break;
      case bytes_field:
        run.bytes = field.varint;
        break;
      case time_field:
        published = field.varint;
        break;
      case client_field:
        run.client = field.bytes;
        break;
      case source_field:
        run.source = field.bytes;
        break;
      case delay_field:
        run.delay = model::Duration(field.varint);
        break;
      case skew_field:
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
  char* end = wire::put_varint_field(head.data(), id_field, first_id.value);
  end = wire::put_varint_field(end, count_field, count);
  end = wire::put_varint_field(end, bytes_field, bytes);
  const std::uint64_t published = std::chrono::nanoseconds(publish_time.time_since_epoch()).count();
  end = wire::put_varint_field(end, time_field, published);
  end = wire::put_bytes_field(end, client_field, client);
  end = wire::put_bytes_field(end, source_field, source);
  if (delay != model::Duration::zero()) end = wire::put_varint_field(end, delay_field, delay.count());
  if (const std::uint64_t skew = nanoseconds_of(stored_at) - published; skew != 0)
    end = wire::put_varint_field(end, skew_field, zigzag(skew));
  writer.add(RecordType::run, {head.data(), static_cast<std::size_t>(end - head.data())}, messages);
}

}  // namespace fairlane::storage
