#include "server/config/spelling.hpp"

#include <absl/strings/ascii.h>

#include <algorithm>
#include <cstdint>
#include <utility>

#include "common/text.hpp"
#include "server/config/table.hpp"

namespace fairlane::config {

Nearest nearest_key(std::string_view name, std::vector<std::string> other_keys) {
  for (const Setting& setting : all_settings()) other_keys.push_back(setting.key);
  return nearest_of(name, other_keys);
}

Nearest nearest_of(std::string_view name, const std::vector<std::string>& keys) {
  constexpr std::size_t longest_compared = 100;
  std::string wanted = absl::AsciiStrToLower(std::string(name.substr(0, longest_compared)));
  std::replace(wanted.begin(), wanted.end(), '-', '_');

  Nearest nearest;
  std::pair best(true, SIZE_MAX);
  for (const std::string& key : keys) {
    const std::size_t distance = edit_distance(wanted, key);
    // Next to a slip of the finger, the likeliest mistake is a part of the name: "threads", "listen_address".
    const bool related = distance <= 2 || (wanted.size() > 3 && key.find(wanted) != std::string::npos) ||
                         wanted.find(key) != std::string::npos;
    if (std::pair(!related, distance) < best) {
      best = {!related, distance};
      nearest = {key, distance};
    }
  }
  return nearest;
}

}  // namespace fairlane::config
