#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace fairlane::cli {

using Row = std::vector<std::string>;

// Aligned columns. Every cell is made safe for a terminal here, and an empty one shows as a dash.
std::string table(const std::vector<Row>& rows);

// Rounded down to two units at most: "250ms", "4s", "1m30s", "2h5m".
std::string format_age(std::chrono::milliseconds age);

// "1 message", "1,200 messages"
std::string counted(std::uint64_t count, std::string_view noun);

}  // namespace fairlane::cli
