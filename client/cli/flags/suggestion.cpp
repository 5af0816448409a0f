#include "client/cli/flags/suggestion.hpp"

#include <fmt/format.h>

#include <vector>

#include "common/text.hpp"

namespace fairlane::cli {
namespace {

std::string_view last_word(std::string_view path) { return path.substr(path.rfind(' ') + 1); }

std::vector<std::string> commands_near(std::string_view word, std::size_t distance,
                                       std::span<const std::string> commands) {
  std::vector<std::string> found;
  for (const std::string& path : commands) {
    if (edit_distance(word, last_word(path)) <= distance) found.push_back("`" + path + "`");
  }
  return found;
}

}  // namespace

std::string unknown_command(std::string_view parent, std::string_view word, std::span<const std::string> rest,
                            std::span<const std::string> commands) {
  std::vector<std::string> meant = commands_near(word, 0, commands);
  if (meant.empty() && !rest.empty()) meant = commands_near(rest.front(), 0, commands);
  std::vector<std::string> here;
  std::vector<std::string_view> names;
  for (const std::string& path : commands) {
    if (path != fmt::format("{} {}", parent, last_word(path))) continue;
    here.push_back(path);
    names.push_back(last_word(path));
  }
  if (meant.empty()) meant = commands_near(word, 1, here);
  if (meant.empty() && word.size() > 4) meant = commands_near(word, 2, here);
  const std::string what = fmt::format("{} is not a command of `{}`", quote(word), parent);
  if (!meant.empty()) return fmt::format("{}; did you mean {}?", what, fmt::join(meant, " or "));
  return fmt::format("{}, which has {}", what, fmt::join(names, ", "));
}

}  // namespace fairlane::cli
