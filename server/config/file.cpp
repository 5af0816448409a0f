#include "server/config/file.hpp"

#include <absl/strings/ascii.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>
#include <fmt/core.h>
#include <toml++/toml.h>

#include <map>
#include <sstream>

#include "common/text.hpp"
#include "common/text_file.hpp"
#include "server/config/queue_table.hpp"
#include "server/config/spelling.hpp"

namespace fairlane::config {
namespace {

std::string location(const std::string& path, const toml::source_region& region) {
  return fmt::format("{}:{}", printable(path), region.begin.line);
}

bool is_toml(const std::string& text) {
  try {
    static_cast<void>(toml::parse(text));
    return true;
  } catch (const toml::parse_error&) {
    return false;
  }
}

// The commonest slip, `ack_timeout = 30s`, gets the parser's least helpful messages.
std::string hint_for(const std::string& line) {
  const std::size_t equals = line.find('=');
  if (equals == std::string::npos || line.find_first_of("\"'") != std::string::npos) return "";
  const Setting* setting = find_setting(std::string(absl::StripAsciiWhitespace(line.substr(0, equals))));
  if (setting == nullptr || is_toml(line)) return "";
  return fmt::format("; {} takes {}, in quotes unless it is a plain number, true or false", setting->key,
                     setting->value.valid);
}

absl::Status syntax_error(const std::string& path, const std::string& text, const toml::parse_error& error) {
  const std::vector<std::string> lines = absl::StrSplit(text, '\n');
  const std::size_t index = error.source().begin.line - 1;
  const std::string line = index < lines.size() ? lines[index] : "";
  return absl::InvalidArgumentError(fmt::format("{}: {} is not valid TOML ({}){}",
                                                location(path, error.source()), quote(line),
                                                printable(error.description()), hint_for(line)));
}

// Numbers and booleans go through the same parsers as flags do, so that every origin accepts the same.
std::string text_of(const toml::node& node) {
  if (const auto* text = node.as_string()) return text->get();
  if (const auto* number = node.as_integer()) return std::to_string(number->get());
  std::ostringstream out;
  out << toml::toml_formatter(node);
  return out.str();
}

absl::StatusOr<Assignment> assignment(const std::string& where, std::string_view key,
                                      const toml::node& node) {
  const Setting* setting = find_setting(key);
  if (setting == nullptr && node.is_table()) {
    return absl::InvalidArgumentError(fmt::format(
        "{}: unknown table {}; only [queues.NAME] is a table, and all other keys belong at the top level",
        where, quote(key)));
  }
  if (setting == nullptr) {
    return absl::InvalidArgumentError(
        fmt::format("{}: unknown key {}; the nearest is {}", where, quote(key), nearest_key(key).key));
  }
  std::string origin = fmt::format("{}: {}", where, key);
  if (const toml::array* list = node.as_array(); list != nullptr && setting->value.is_list) {
    const auto add = [](std::string* out, const toml::node& entry) { *out += text_of(entry); };
    return Assignment{setting, absl::StrJoin(*list, ",", add), std::move(origin)};
  }
  if (!node.is_value()) {
    return absl::InvalidArgumentError(fmt::format(
        "{} is {}; expected {}", origin, node.is_table() ? "a table" : "an array", setting->value.valid));
  }
  return Assignment{setting, text_of(node), std::move(origin)};
}

}  // namespace

absl::StatusOr<File> read_file(const std::string& path) {
  const absl::StatusOr<std::string> text = read_text_file(path);
  if (!text.ok()) return text.status();
  toml::table table;
  try {
    table = toml::parse(*text);
  } catch (const toml::parse_error& error) {
    return syntax_error(path, *text, error);
  }

  std::multimap<toml::source_index, absl::StatusOr<Assignment>> by_line;
  for (const auto& [key, node] : table) {
    if (key.str() != "queues")
      by_line.emplace(key.source().begin.line, assignment(location(path, key.source()), key.str(), node));
  }
  File file;
  for (const auto& [line, found] : by_line) {
    if (!found.ok()) return found.status();
    file.assignments.push_back(*found);
  }
  if (const toml::node* queues = table.get("queues")) {
    auto declared = read_queues(path, *queues);
    if (!declared.ok()) return declared.status();
    file.queues = *std::move(declared);
  }
  return file;
}

}  // namespace fairlane::config
