#pragma once

#include <string>

#include "tests/bench/brokers/run.hpp"

namespace fairlane::bench {

// Fills a durable queue, crashes the broker, restarts it from a cold page cache and drains the queue.
// Returns and throws as measure() does.
std::string measure_backlog(const Run& run);

}  // namespace fairlane::bench
