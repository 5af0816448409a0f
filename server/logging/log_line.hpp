// What a line of the log looks like, and how many there may be.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

namespace fairlane::log {

enum class Format : std::uint8_t { text, json };

struct Field {
  std::string_view key;
  std::string_view value;
};

struct Line {
  std::chrono::system_clock::time_point time;
  std::string_view level;
  std::string_view event;
  std::string_view message;
  std::span<const Field> fields;
  // Lines of this event that were left out since its last.
  std::uint64_t suppressed = 0;
};

// Without a line end. It is valid UTF-8 without control characters, whatever the message and the values are.
std::string format(const Line& line, Format format);

// Lets a burst of lines through, and then one a second.
class Allowance {
 public:
  static constexpr int burst = 100;

  // How many were refused since the last that passed, or nothing if this one is refused too.
  std::optional<std::uint64_t> take(std::chrono::steady_clock::time_point now);

 private:
  std::chrono::steady_clock::time_point paid_until_;
  std::uint64_t refused_ = 0;
};

}  // namespace fairlane::log
