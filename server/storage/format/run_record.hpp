#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "server/model/types.hpp"
#include "server/storage/format/log_clock.hpp"
#include "server/storage/format/records.hpp"

namespace fairlane::storage {

// The body of a run record: consecutive messages of one source. It owns nothing.
struct RunRecord {
  // Above what the transport allows for a client's name and a source's together.
  static constexpr std::size_t max_name_bytes = 1024;

  model::MessageId first_id;
  std::uint64_t count = 0;
  // The sum of the messages' sizes.
  std::uint64_t bytes = 0;
  model::WallTime publish_time;
  std::string_view client;
  std::string_view source;
  // As they were published, and will be delivered.
  std::string_view messages;
  model::Duration delay{};
  // What the age and the delay count from. `publish_time` is only shown.
  LogTime stored_at;

  model::MessageId end_id() const { return first_id + count; }

  static RunRecord decode(std::string_view body);
  void write(RecordWriter& writer) const;
};

}  // namespace fairlane::storage
