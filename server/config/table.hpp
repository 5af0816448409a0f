// The one list of settings behind the flags, the variables, the file's keys and the help.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "server/config/settings.hpp"

namespace fairlane::config {

// How one field of Settings is read and written as text.
struct Value {
  // Stands for the value in the help.
  std::string placeholder;
  // Completes "expected ...".
  std::string valid;
  // False, and nothing is changed, if the text is not valid.
  std::function<bool(std::string_view text, Settings& settings)> parse;
  std::function<std::string(const Settings& settings)> show;
  // Its flag needs no value, and has a --no- form.
  bool is_switch = false;
  // The file may have an array in place of the commas.
  bool is_list = false;
};

struct Setting {
  // As in the file: max_queues.
  std::string key;
  Value value;
  std::string help;
};

const std::vector<Setting>& all_settings();

// Null if there is none.
const Setting* find_setting(std::string_view key);

// The names of a key elsewhere: --max-queues, FAIRLANE_MAX_QUEUES.
inline constexpr std::string_view variable_prefix = "FAIRLANE_";
std::string flag_name(std::string_view key);
std::string variable_name(std::string_view key);

// A value for a setting, not yet checked.
struct Assignment {
  const Setting* setting;
  std::string text;
  // For errors, printable: "--max-queues", "FAIRLANE_MAX_QUEUES" or "broker.toml:3: max_queues".
  std::string origin;
};

}  // namespace fairlane::config
