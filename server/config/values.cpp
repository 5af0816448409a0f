#include "server/config/values.hpp"

#include <sys/un.h>

#include <absl/strings/ascii.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>
#include <arpa/inet.h>
#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <optional>

#include "common/units.hpp"

namespace fairlane::config {
namespace {

// `parse` turns text into an optional value, and `format` turns a value into text that `parse` reads back.
template <typename T, typename Parse, typename Format>
Value make(T Settings::*field, const std::string& placeholder, const std::string& valid, const Parse& parse,
           const Format& format) {
  return {.placeholder = placeholder,
          .valid = valid,
          .parse =
              [=](std::string_view text, Settings& settings) {
                std::optional<T> value = parse(text);
                if (value) settings.*field = std::move(*value);
                return value.has_value();
              },
          .show = [=](const Settings& settings) { return format(settings.*field); }};
}

template <typename T>
std::optional<T> within(const absl::StatusOr<T>& value, T min, T max) {
  if (!value.ok() || *value < min || *value > max) return std::nullopt;
  return *value;
}

template <typename T>
std::optional<T> parse_number(std::string_view text) {
  T number{};
  const auto result = std::from_chars(text.data(), text.data() + text.size(), number);
  if (result.ec != std::errc() || result.ptr != text.data() + text.size()) return std::nullopt;
  return number;
}

bool is_ip_address(int family, const std::string& text) {
  in6_addr parsed{};
  return text.find('\0') == std::string::npos && inet_pton(family, text.c_str(), &parsed) == 1;
}

bool is_name_or_ipv4(const std::string& host) {
  // The resolver would take "127.1" or "0" for an address, and "0" means every interface.
  if (host.find_first_not_of("0123456789.") == std::string::npos) return is_ip_address(AF_INET, host);
  return std::all_of(host.begin(), host.end(),
                     [](char c) { return absl::ascii_isalnum(c) || c == '.' || c == '-' || c == '_'; });
}

std::optional<Address> parse_address(std::string_view text) {
  const std::size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return std::nullopt;
  const auto port = parse_number<std::uint16_t>(text.substr(colon + 1));
  std::string host(text.substr(0, colon));
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  if (!port || !(bracketed ? is_ip_address(AF_INET6, host) : is_name_or_ipv4(host))) return std::nullopt;
  return Address{host, *port};
}

std::optional<bool> parse_switch(std::string_view text) {
  const std::string word = absl::AsciiStrToLower(std::string(text));
  if (word == "true" || word == "on" || word == "yes" || word == "1") return true;
  if (word == "false" || word == "off" || word == "no" || word == "0") return false;
  return std::nullopt;
}

// A rounded figure would hide why a size is just over its limit.
std::string exact_size(std::uint64_t bytes) {
  const std::string text = format_size(bytes);
  return bytes > 0 && text.find('.') == std::string::npos ? text : std::to_string(bytes);
}

std::string as_is(const std::string& text) { return text; }

}  // namespace

Value address(Address Settings::*field) {
  return make(field, "HOST:PORT",
              "HOST:PORT with a port from 0 to 65535, such as 127.0.0.1:7433 or [::1]:7433", parse_address,
              [](const Address& value) { return value.to_string(); });
}

Value reachable_address(Address Settings::*field) {
  const auto parse = [](std::string_view text) {
    const std::optional<Address> address = parse_address(text);
    return address && !address->is_every_interface() ? address : std::nullopt;
  };
  return make(field, "HOST:PORT",
              "HOST:PORT with a host that others can reach, such as broker-1.example:7433", parse,
              [](const Address& value) { return value.host.empty() ? "" : value.to_string(); });
}

Value addresses(std::vector<Address> Settings::*field) {
  const auto parse = [](std::string_view text) -> std::optional<std::vector<Address>> {
    std::vector<Address> all;
    for (const absl::string_view part : absl::StrSplit(absl::string_view(text.data(), text.size()), ',')) {
      const std::optional<Address> address = parse_address(std::string(absl::StripAsciiWhitespace(part)));
      if (!address || address->port == 0) return std::nullopt;
      all.push_back(*address);
    }
    return all;
  };
  const auto format = [](const std::vector<Address>& all) {
    return absl::StrJoin(all, ",",
                         [](std::string* out, const Address& address) { *out += address.to_string(); });
  };
  Value value =
      make(field, "HOST:PORT,...",
           "HOST:PORT without http://, or several with commas between, such as etcd-1:2379,etcd-2:2379",
           parse, format);
  value.is_list = true;
  return value;
}

Value word(std::string Settings::*field, const std::string& also) {
  constexpr std::size_t longest = 128;
  const std::string marks = "._-" + also;
  const auto parse = [=](std::string_view text) -> std::optional<std::string> {
    const auto allowed = [&](char c) { return absl::ascii_isalnum(c) || marks.find(c) != std::string::npos; };
    if (text.empty() || text.size() > longest || text.starts_with('-') || !std::ranges::all_of(text, allowed))
      return std::nullopt;
    return std::string(text);
  };
  return make(field, "NAME",
              fmt::format("1 to {} letters, digits or any of {}, not starting with -", longest, marks), parse,
              as_is);
}

Value directory(std::string Settings::*field) {
  const auto parse = [](std::string_view text) -> std::optional<std::string> {
    if (text.empty() || text.find('\0') != std::string_view::npos) return std::nullopt;
    return std::string(text);
  };
  return make(field, "DIR", "the path of a directory", parse, as_is);
}

Value file(std::string Settings::*field) {
  Value value = directory(field);
  value.placeholder = "FILE";
  value.valid = "the path of a file";
  return value;
}

Value socket_path(std::string Settings::*field) {
  constexpr std::size_t longest = sizeof sockaddr_un::sun_path - 1;
  Value value = file(field);
  value.valid = fmt::format("a path of up to {} bytes, without unix: before it", longest);
  value.parse = [parse = value.parse](std::string_view text, Settings& settings) {
    return text.size() <= longest && !text.starts_with("unix:") && parse(text, settings);
  };
  return value;
}

Value choice(std::string Settings::*field, const std::vector<std::string>& choices) {
  const auto parse = [=](std::string_view text) -> std::optional<std::string> {
    std::string word = absl::AsciiStrToLower(std::string(text));
    if (std::find(choices.begin(), choices.end(), word) == choices.end()) return std::nullopt;
    return word;
  };
  return make(field, absl::StrJoin(choices, "|"), "one of " + absl::StrJoin(choices, ", "), parse, as_is);
}

Value on_off(bool Settings::*field) {
  Value value = make(field, "[true|false]", "true or false", parse_switch,
                     [](bool on) { return std::string(on ? "true" : "false"); });
  value.is_switch = true;
  return value;
}

Value count(std::uint32_t Settings::*field, std::uint32_t min, std::uint32_t max) {
  const auto parse = [=](std::string_view text) {
    const auto number = parse_number<std::uint32_t>(text);
    return number && *number >= min && *number <= max ? number : std::nullopt;
  };
  return make(field, "N", fmt::format("a whole number from {} to {}", min, max), parse,
              [](std::uint32_t number) { return std::to_string(number); });
}

Value size(std::uint64_t Settings::*field, std::uint64_t min, std::uint64_t max) {
  return make(
      field, "SIZE", fmt::format("a size from {} to {}", format_size(min), format_size(max)),
      [=](std::string_view text) { return within(parse_size(text), min, max); }, exact_size);
}

Value size_or_zero(std::uint64_t Settings::*field, std::uint64_t min, std::uint64_t max) {
  const auto parse = [=](std::string_view text) {
    const auto bytes = parse_size(text);
    return bytes.ok() && *bytes == 0 ? *bytes : within(bytes, min, max);
  };
  return make(field, "SIZE", "0 or " + size(field, min, max).valid, parse, exact_size);
}

Value duration(std::chrono::milliseconds Settings::*field, std::chrono::milliseconds min,
               std::chrono::milliseconds max) {
  return make(
      field, "DURATION",
      fmt::format("a duration with its unit, from {} to {}", format_duration(min), format_duration(max)),
      [=](std::string_view text) { return within(parse_duration(text), min, max); }, format_duration);
}

}  // namespace fairlane::config
