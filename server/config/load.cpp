#include "server/config/load.hpp"

#include <fmt/core.h>

#include <array>
#include <map>

#include "common/text.hpp"
#include "server/config/file.hpp"
#include "server/config/flags.hpp"
#include "server/config/spelling.hpp"

namespace fairlane::config {
namespace {

struct Variables {
  std::vector<Assignment> assignments;
  std::optional<std::string> config_file;
};

// Other programs share the prefix: the command line, and Kubernetes for a service named fairlane. So an
// unknown variable is refused only if it is all but a setting's name.
absl::Status check_unknown_variable(std::string_view name) {
  constexpr std::size_t characters_per_slip = 6;
  const Nearest nearest = nearest_key(name.substr(variable_prefix.size()), {"config"});
  if (nearest.distance * characters_per_slip > nearest.key.size()) return absl::OkStatus();
  return absl::InvalidArgumentError(
      fmt::format("unknown variable {}; the nearest is {}", quote(name), variable_name(nearest.key)));
}

const Setting* setting_of_variable(std::string_view name) {
  for (const Setting& setting : all_settings()) {
    if (variable_name(setting.key) == name) return &setting;
  }
  return nullptr;
}

absl::StatusOr<Variables> read_variables(const char* const* environment) {
  Variables variables;
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    const std::string_view entry = *environment;
    const std::size_t equals = entry.find('=');
    // An empty variable counts as unset, which is how templates and compose files leave one out.
    if (!entry.starts_with(variable_prefix) || equals >= entry.size() - 1) continue;
    const std::string name(entry.substr(0, equals));
    const std::string text(entry.substr(equals + 1));
    if (name == variable_name("config")) {
      variables.config_file = text;
    } else if (const Setting* setting = setting_of_variable(name)) {
      variables.assignments.push_back({setting, text, name});
    } else if (absl::Status status = check_unknown_variable(name); !status.ok()) {
      return status;
    }
  }
  return variables;
}

// Settings that remember where each value came from.
class Draft {
 public:
  // A value is checked even if a later one replaces it: otherwise it would surprise whoever drops the later
  // one.
  absl::Status apply(const std::vector<Assignment>& assignments) {
    for (const auto& [setting, text, origin] : assignments) {
      const Value& value = setting->value;
      if (!value.parse(text, settings_)) {
        return absl::InvalidArgumentError(
            fmt::format("{} is {}; expected {}", origin, quote(text), value.valid));
      }
      origins_[setting->key] = origin;
    }
    return absl::OkStatus();
  }

  absl::StatusOr<Settings> finish() const {
    const Settings& s = settings_;
    if (s.max_message_bytes > s.max_request_bytes) {
      return conflict("max_message_bytes", "must not be above", "max_request_bytes");
    }
    if (s.retry_backoff > s.max_retry_backoff) {
      return conflict("retry_backoff", "must not be above", "max_retry_backoff");
    }
    if (s.listen.port != 0 && s.listen.to_string() == s.http.to_string()) {
      return conflict("listen", "must differ from", "http");
    }
    if (s.max_transit_memory != 0 && s.max_transit_memory < 2 * s.max_request_bytes) {
      return conflict("max_transit_memory", "must be at least twice", "max_request_bytes");
    }
    if (!s.unix_socket.empty() && !s.tls_client_ca.empty() && s.tls_require_client_certificate) {
      return conflict("unix_socket", "has no TLS, so it would get around", "tls_require_client_certificate");
    }
    for (const auto& [key, needed] : needs) {
      if (is_set(key) && !is_set(needed))
        return absl::InvalidArgumentError(fmt::format("{} needs {} too", origins_.at(key), needed));
    }
    return s;
  }

 private:
  static constexpr auto needs =
      std::to_array<std::pair<const char*, const char*>>({{"tls_certificate", "tls_key"},
                                                          {"tls_key", "tls_certificate"},
                                                          {"tls_client_ca", "tls_certificate"},
                                                          {"tls_client_ca", "access_file"},
                                                          {"http_tls", "tls_certificate"},
                                                          {"http_auth", "access_file"},
                                                          {"etcd_prefix", "etcd"},
                                                          {"broker_name", "etcd"},
                                                          {"advertise", "etcd"},
                                                          {"etcd_tls_ca", "etcd"},
                                                          {"etcd_user", "etcd"},
                                                          {"peer_tls_ca", "etcd"},
                                                          {"peer_tls_ca", "tls_certificate"},
                                                          {"etcd_tls_certificate", "etcd_tls_key"},
                                                          {"etcd_tls_key", "etcd_tls_certificate"},
                                                          {"etcd_tls_certificate", "etcd_tls_ca"},
                                                          {"etcd_user", "etcd_password_file"},
                                                          {"etcd_password_file", "etcd_user"}});

  bool is_set(const std::string& key) const {
    const Value& value = find_setting(key)->value;
    return value.show(settings_) != value.show(Settings{});
  }

  absl::Status conflict(const std::string& key, std::string_view rule, const std::string& other) const {
    return absl::InvalidArgumentError(fmt::format("{} {} {}", cite(key), rule, cite(other)));
  }

  std::string cite(const std::string& key) const {
    const std::string value = find_setting(key)->value.show(settings_);
    const auto origin = origins_.find(key);
    return origin == origins_.end() ? fmt::format("{} ({} by default)", key, value)
                                    : fmt::format("{} ({})", origin->second, value);
  }

  Settings settings_;
  std::map<std::string, std::string> origins_;
};

absl::StatusOr<Settings> merge(const Flags& flags, const Variables& variables) {
  File file;
  if (const auto& path = flags.config_file ? flags.config_file : variables.config_file) {
    if (path->empty())
      return absl::InvalidArgumentError("--config is \"\"; expected the path of a TOML file");
    auto from_file = read_file(*path);
    if (!from_file.ok()) return from_file.status();
    file = *std::move(from_file);
  }
  std::vector<Assignment>& assignments = file.assignments;
  assignments.insert(assignments.end(), variables.assignments.begin(), variables.assignments.end());
  assignments.insert(assignments.end(), flags.assignments.begin(), flags.assignments.end());

  Draft draft;
  if (absl::Status status = draft.apply(assignments); !status.ok()) return status;
  absl::StatusOr<Settings> settings = draft.finish();
  if (settings.ok()) settings->queues = std::move(file.queues);
  return settings;
}

}  // namespace

absl::StatusOr<Invocation> load_settings(int argc, const char* const* argv, const char* const* environment) {
  const auto flags = read_flags(argc, argv);
  if (!flags.ok()) return flags.status();
  // The help must work while a variable or the file is wrong.
  if (!flags->text.empty()) return Invocation{.action = Action::print_text, .text = flags->text};
  if (flags->action == Action::make_token) return Invocation{.action = Action::make_token};

  const auto variables = read_variables(environment);
  if (!variables.ok()) return variables.status();
  auto settings = merge(*flags, *variables);
  if (!settings.ok()) return settings.status();
  return Invocation{.action = flags->action, .settings = *std::move(settings)};
}

}  // namespace fairlane::config
