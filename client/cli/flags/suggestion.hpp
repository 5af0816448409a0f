#pragma once

#include <span>
#include <string>
#include <string_view>

namespace fairlane::cli {

// The error for `word`, which is no command under `parent`, such as "fairlane queue". `commands` has the
// whole path of each command that there is. `rest` are the words that follow, of which one may be the
// command.
std::string unknown_command(std::string_view parent, std::string_view word, std::span<const std::string> rest,
                            std::span<const std::string> commands);

}  // namespace fairlane::cli
