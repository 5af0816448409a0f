#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "server/model/types.hpp"
#include "server/storage/format/log_clock.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {

// The body of a run record, which holds consecutive messages of one source. Its views point into memory that
// the caller owns. It is encoded by hand as a RunRecord of records.proto, because the generated class would
// allocate for each message.
struct RunRecord {
  // More than the broker accepts for the names of a client and a source together.
  static constexpr std::size_t max_name_bytes = 1024;

  model::MessageId first_id;
  std::uint64_t count = 0;
  // The sum of the messages' sizes.
  std::uint64_t bytes = 0;
  model::WallTime publish_time;
  std::string_view client;
  std::string_view source;
  // The messages, encoded as they were published and as they will be delivered.
  std::string_view messages;
  model::Duration delay{};
  // The age and the delay count from this time. `publish_time` is only shown to clients.
  LogTime stored_at;

  model::MessageId end_id() const { return first_id + count; }

  static RunRecord decode(std::string_view body);
  void write(RecordWriter& writer) const;
};

}  // namespace fairlane::storage
