// Commands and flags as plain data, and readers for their values. Only main.cpp pays for including CLI11.
#pragma once

#include <absl/status/statusor.h>
#include <fmt/core.h>

#include <charconv>
#include <functional>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#include "client/cli/base/commands.hpp"
#include "common/text.hpp"

namespace fairlane::cli {

struct Flag {
  // One that does not start with a dash is a positional argument.
  std::string name;
  // What --help calls its value. Empty for a switch. "..." after a positional's name lets it repeat.
  std::string type;
  // Empty leaves it out of --help.
  std::string help;
  // Sees each occurrence in turn.
  std::function<void(const std::string&)> read;
  bool required = false;
};

struct Command {
  std::string name;
  std::string help;
  std::vector<Flag> flags;
  // It owns what the flags write to.
  std::function<Exit(const Globals&)> run;
  std::string alias;
};

// The subcommands of `fairlane queue`.
std::vector<Command> queue_commands();
// The subcommands of `fairlane cluster`.
std::vector<Command> cluster_commands();
// The commands that look into a queue, or act on its messages.
std::vector<Command> message_commands();

inline Flag queue_argument(std::string& name) {
  return {"QUEUE", "", "The queue's name", [&name](const std::string& text) { name = text; }, true};
}

// The readers below throw this, and the parser puts the flag's name in front.
struct BadValue {
  std::string why;
};

template <typename T>
T checked(const absl::StatusOr<T>& parsed) {
  if (!parsed.ok()) throw BadValue{std::string(parsed.status().message())};
  return *parsed;
}

template <typename T>
T positive(T value) {
  if (value <= T{}) throw BadValue{"it must be more than zero"};
  return value;
}

template <typename T>
T read_number(std::string_view text, T least, T most) {
  T value{};
  const char* const end = text.data() + text.size();
  const std::from_chars_result read = std::from_chars(text.data(), end, value);
  if (read.ec == std::errc() && read.ptr == end && value >= least && value <= most) return value;
  throw BadValue{fmt::format("{} is not a {}number from {} to {}", quote(text),
                             std::is_integral_v<T> ? "whole " : "", least, most)};
}

template <typename Names>
auto read_choice(const Names& names, std::string_view text) {
  std::string choices;
  for (const auto& entry : names) {
    if (entry.second == text) return entry.first;
    choices += fmt::format("{}{}", choices.empty() ? "" : ", ", entry.second);
  }
  throw BadValue{quote(text) + " is not one of " + choices};
}

inline std::pair<std::string, std::string> read_pair(const std::string& text, std::size_t equals) {
  if (equals == std::string::npos || equals == 0) throw BadValue{quote(text) + " is not NAME=VALUE"};
  if (!is_utf8(text)) throw BadValue{quote(text) + " is not valid UTF-8"};
  return {text.substr(0, equals), text.substr(equals + 1)};
}

// To the broker an empty name means "all" or "the default", which a script's unset variable must not ask for.
inline std::string read_name(const std::string& text) {
  if (text.empty()) throw BadValue{"the name is empty"};
  return text;
}

}  // namespace fairlane::cli
