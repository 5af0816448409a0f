#include "server/runtime/encoding/dead_letters.hpp"

#include "common/fields.hpp"
#include "server/model/partition_names.hpp"

namespace fairlane::runtime {
namespace {

constexpr std::string_view prefix = "fairlane-dead-";
constexpr std::uint32_t headers_field = 2;
constexpr std::uint32_t messages_field = 15;

std::string as_entry(std::string_view message) {
  std::string entry(wire::bytes_field_size(message.size()), '\0');
  wire::put_bytes_field(entry.data(), messages_field, message);
  return entry;
}

// Returns the message without its dead-letter headers, and calls found(name without the prefix, value) for
// each of them.
template <class Found>
std::string strip(std::string_view entry, Found found) {
  const std::string_view message = wire::Fields(entry).bytes(messages_field);
  std::string rest;
  wire::Reader reader(message);
  const char* start = reader.position();
  for (wire::Field field; reader.next(field); start = reader.position()) {
    const wire::Fields header(field.key == wire::key(headers_field, wire::Type::bytes) ? field.bytes : "");
    if (header.bytes(1).starts_with(prefix)) {
      found(header.bytes(1).substr(prefix.size()), header.bytes(2));
    } else {
      rest.append(start, reader.position());
    }
  }
  return rest;
}

}  // namespace

model::RunRef run_of(std::string_view entry, const NodeMemory& memory) {
  const auto end = static_cast<std::uint32_t>(entry.size());
  return model::Run::create(memory.allocate(model::Run::allocation_size(1, end)), {&end, 1}, entry);
}

void add_dead_letter(core::Publication& publication, std::string_view queue, const core::DeadLetter& letter,
                     const NodeMemory& memory) {
  const model::Slice& slice = letter.slice;
  for (std::uint32_t i = slice.begin; i < slice.end; ++i) {
    // Drop any old dead-letter headers, or the message would grow each time that it is dead-lettered.
    std::string message = strip(slice.run->encoded(i, i + 1), [](auto, auto) {});
    const auto add = [&](std::string_view name, std::string_view value) {
      std::string header;
      wire::put(header, 1, std::string(prefix).append(name));
      wire::put(header, 2, value);
      wire::put(message, headers_field, header);
    };
    add("queue", model::queue_of(queue));
    add("group", letter.group);
    add("id",
        std::to_string(model::number_of(queue) * model::ids_per_partition + slice.run->first_id.value + i));
    add("attempts", std::to_string(slice.failures));
    add("reason", letter.reason.empty() ? "max_attempts reached" : letter.reason);
    publication.add(letter.source, run_of(as_entry(message), memory));
  }
}

ParsedDeadLetter parse_dead_letter(std::string_view entry) {
  ParsedDeadLetter parsed;
  parsed.entry = as_entry(strip(entry, [&](std::string_view name, std::string_view value) {
    if (name == "queue") parsed.queue = value;
    if (name == "group") parsed.group = value;
  }));
  return parsed;
}

}  // namespace fairlane::runtime
