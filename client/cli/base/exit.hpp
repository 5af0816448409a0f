#pragma once

#include <fairlane/status.hpp>

#include <cstdint>
#include <string_view>

namespace fairlane::cli {

// Scripts depend on these. docs/reference/cli.md and --help list them.
enum class Exit : std::uint8_t {
  ok = 0,
  failed = 1,
  invalid = 2,
  unreachable = 3,
  not_found = 4,
  refused = 5,
  unauthenticated = 6,
  denied = 7,
};

// What a shell reports for a process that the signal ended.
inline Exit exit_for_signal(int signal) { return static_cast<Exit>(128 + signal); }

// These print one line on standard error, unless the status is OK.
void print_notice(std::string_view message);
Exit fail(Exit code, std::string_view message);
Exit report(const Status& status);

// Writes a command's result to standard output.
Exit print(std::string_view text);

}  // namespace fairlane::cli
