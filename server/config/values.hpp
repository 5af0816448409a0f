// The kinds of value that settings have. Every range includes both ends.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

#include "server/config/table.hpp"

namespace fairlane::config {

Value address(Address Settings::*field);
// One that others can connect to, and that is unset by default.
Value reachable_address(Address Settings::*field);
Value addresses(std::vector<Address> Settings::*field);
// Letters, digits, '.', '_', '-' and what else is allowed.
Value word(std::string Settings::*field, const std::string& also = "");
Value directory(std::string Settings::*field);
Value file(std::string Settings::*field);
Value socket_path(std::string Settings::*field);
Value choice(std::string Settings::*field, const std::vector<std::string>& choices);
Value on_off(bool Settings::*field);
Value count(std::uint32_t Settings::*field, std::uint32_t min, std::uint32_t max);
Value size(std::uint64_t Settings::*field, std::uint64_t min, std::uint64_t max);
// As size(), and also zero, which leaves the choice to the broker.
Value size_or_zero(std::uint64_t Settings::*field, std::uint64_t min, std::uint64_t max);
Value duration(std::chrono::milliseconds Settings::*field, std::chrono::milliseconds min,
               std::chrono::milliseconds max);

}  // namespace fairlane::config
