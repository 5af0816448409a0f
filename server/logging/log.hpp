// The broker's log, on standard error: one line for each event, as text or JSON. Any text is safe to pass.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <string>
#include <string_view>

#include "server/logging/log_line.hpp"

namespace fairlane::log {

using Fields = std::initializer_list<Field>;

void start(const std::string& level, Format format);
// Until then no line is left out: what recovery says of each queue must not be lost, and no client can add to
// it.
void limit_rate();

// `event` is a constant. Each has its own allowance of lines, so a flood of one does not hide the others.
void debug(std::string_view event, std::string_view message, Fields fields = {});
void info(std::string_view event, std::string_view message, Fields fields = {});
void warn(std::string_view event, std::string_view message, Fields fields = {});
void error(std::string_view event, std::string_view message, Fields fields = {});

std::uint64_t suppressed_lines();

}  // namespace fairlane::log
