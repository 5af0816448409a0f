// The headers that tell where a dead letter came from, and why.
#pragma once

#include <string>
#include <string_view>

#include "server/core/admission/publisher.hpp"
#include "server/core/dispatch/pending_dead_letters.hpp"
#include "server/runtime/placement/node_memory.hpp"

namespace fairlane::runtime {

void add_dead_letter(core::Publication& publication, std::string_view queue, const core::DeadLetter& letter,
                     const NodeMemory& memory);

struct ParsedDeadLetter {
  // The queue and group that it came from. Both are empty if the message is not a dead letter.
  std::string queue;
  std::string group;
  // The message without the dead-letter headers, encoded as an entry of a Batch.
  std::string entry;
};
ParsedDeadLetter parse_dead_letter(std::string_view entry);

// Copies one encoded message into a run of its own.
model::RunRef run_of(std::string_view entry, const NodeMemory& memory);

}  // namespace fairlane::runtime
