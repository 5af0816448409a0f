#pragma once

#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <fmt/core.h>
#include <fmt/format.h>
#include <toml++/toml.h>

#include <functional>
#include <map>
#include <stdexcept>

#include "common/text.hpp"
#include "common/units.hpp"
#include "server/config/spelling.hpp"
#include "server/model/types.hpp"

namespace fairlane::config {

struct Mistake : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// One value of a file. Its methods throw a Mistake that says where it is and what was expected, and never
// shows the value.
class Entry {
 public:
  using Readers = std::map<std::string, std::function<void(const Entry&)>>;

  Entry(const std::string& path, std::string key, const toml::node& node)
      : path_(path), key_(std::move(key)), node_(node) {}

  std::string origin() const {
    return fmt::format("{}:{}: {}", printable(path_), node_.source().begin.line, printable(key_));
  }

  std::string text() const {
    if (!node_.is_string()) expected("text in quotes");
    return node_.as_string()->get();
  }

  bool boolean() const {
    if (!node_.is_boolean()) expected("true or false");
    return node_.as_boolean()->get();
  }

  std::uint32_t number() const { return *number_or(""); }

  // Nothing for the word, if there is one.
  std::optional<std::uint32_t> number_or(const std::string& word) const {
    const auto* integer = node_.as_integer();
    const std::string digits =
        integer != nullptr ? std::to_string(integer->get()) : node_.value_or(std::string());
    std::uint32_t value = 0;
    if (absl::SimpleAtoi(digits, &value)) return value;
    if (word.empty() || !absl::EqualsIgnoreCase(digits, word))
      expected(fmt::format("a whole number from 0 to {}{}", UINT32_MAX,
                           word.empty() ? "" : ", or " + quote(word)));
    return std::nullopt;
  }

  std::uint64_t size() const {
    const auto* integer = node_.as_integer();
    const auto parsed =
        parse_size(integer != nullptr ? std::to_string(integer->get()) : node_.value_or(std::string()));
    if (!parsed.ok()) expected("a size, such as 4096 or \"64MiB\"");
    return *parsed;
  }

  model::Duration duration(std::chrono::milliseconds most) const {
    const auto* integer = node_.as_integer();
    const auto parsed =
        parse_duration(integer != nullptr ? std::to_string(integer->get()) : node_.value_or(std::string()));
    if (!parsed.ok() || *parsed > most)
      expected(fmt::format("a duration with its unit, such as \"30s\", up to {}", format_duration(most)));
    return *parsed;
  }

  // The choices are in the order of the enumerators.
  template <class Enum>
  Enum choice(const std::vector<std::string>& choices) const {
    const auto found = std::find(choices.begin(), choices.end(), node_.value_or(std::string()));
    if (found == choices.end()) expected(fmt::format("one of \"{}\"", fmt::join(choices, "\", \"")));
    return static_cast<Enum>(found - choices.begin());
  }

  std::vector<Entry> elements() const {
    if (!node_.is_array()) expected("a list in brackets, such as [\"one\", \"two\"]");
    std::vector<Entry> all;
    for (const toml::node& element : *node_.as_array()) all.emplace_back(path_, key_, element);
    return all;
  }

  std::vector<std::string> texts() const {
    std::vector<std::string> all;
    for (const Entry& element : elements()) all.push_back(element.text());
    return all;
  }

  void for_each(const std::function<void(const std::string&, const Entry&)>& visit) const {
    if (!node_.is_table())
      expected(fmt::format("a table, such as [{}{}]", printable(key_),
                           key_ == "queues"    ? ".orders"
                           : key_ == "clients" ? ".shop"
                                               : ""));
    for (const auto& [name, node] : *node_.as_table())
      visit(std::string(name.str()),
            Entry(path_, fmt::format("{}{}{}", key_, key_.empty() ? "" : ".", name.str()), node));
  }

  void read(const Readers& readers) const {
    for_each([&](const std::string& name, const Entry& entry) {
      if (const auto reader = readers.find(name); reader != readers.end()) return reader->second(entry);
      std::vector<std::string> known;
      for (const auto& reader : readers) known.push_back(reader.first);
      throw Mistake(
          fmt::format("{} is unknown; the nearest key is {}{}", entry.origin(), nearest_of(name, known).key,
                      entry.node_.is_table() && !key_.empty() ? ", and a name with a dot needs quotes" : ""));
    });
  }

  [[noreturn]] void expected(std::string_view what) const {
    throw Mistake(fmt::format("{} is not valid; expected {}", origin(), what));
  }

 private:
  const std::string& path_;
  const std::string key_;
  const toml::node& node_;
};

}  // namespace fairlane::config
