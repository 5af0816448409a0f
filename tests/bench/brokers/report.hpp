#pragma once

#include <string>

#include "tests/bench/brokers/measure.hpp"

namespace fairlane::bench {

std::string text_report(const Workload& workload, const Results& results);
std::string json_report(const Workload& workload, const Results& results);

}  // namespace fairlane::bench
