// The load of `fairlane bench`, for other benchmarks too: link fairlane_load.
#pragma once

#include <fairlane/admin.hpp>
#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>

namespace fairlane::cli {

struct Load {
  std::size_t message_bytes = 100;
  // How long to publish.
  std::chrono::duration<double> duration{5};
  // Each message goes to the next source in turn.
  std::uint32_t sources = 1;
  Storage storage = Storage::memory;
};

struct LoadResult {
  std::uint64_t messages = 0;
  // From the first publish until the broker has applied the last ack.
  std::chrono::duration<double> elapsed{};

  double messages_per_second() const { return static_cast<double>(messages) / elapsed.count(); }
};

// Gets the number of messages handled, ten times a second. Returning false abandons the run.
using LoadObserver = std::function<bool(std::uint64_t handled)>;

// Runs one producer and one consumer, with a call for each message, through a queue that it creates and
// deletes. A message that is lost, repeated, out of order or of the wrong size is Code::data_loss.
Result<LoadResult> run_load(const ConnectionOptions& connection, const Load& load,
                            const LoadObserver& observer = {});

}  // namespace fairlane::cli
