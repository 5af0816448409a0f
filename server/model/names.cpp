#include "server/model/names.hpp"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <fmt/core.h>

#include "common/text.hpp"
#include "common/units.hpp"
#include "server/model/stats.hpp"

namespace fairlane::model {
namespace {

constexpr std::size_t max_name_length = 200;
constexpr std::size_t max_client_length = 128;
constexpr std::size_t max_producer_length = 128;

Refusal invalid(std::string_view kind, std::string_view name, std::string_view rule) {
  return {Reason::invalid_name, fmt::format("invalid {} name {}: {}", kind, quote(name), rule)};
}

Refusal too_long(std::string_view kind, std::string_view name, std::size_t limit,
                 std::string_view setting = "") {
  Refusal refusal = invalid(
      kind, name,
      fmt::format("it is too long, with {} bytes where {} are allowed{}", name.size(), limit, setting));
  refusal.limit = Limit::name_bytes;
  return refusal;
}

}  // namespace

Outcome check_name(std::string_view kind, std::string_view name) {
  if (name.empty()) return invalid(kind, name, "it is empty");
  if (name.size() > max_name_length) return too_long(kind, name, max_name_length);
  const auto allowed = [](char c) { return absl::ascii_isalnum(c) || c == '.' || c == '_' || c == '-'; };
  if (!std::all_of(name.begin(), name.end(), allowed)) {
    return invalid(kind, name, "use only ASCII letters, digits, '.', '_' and '-'");
  }
  if (name.front() == '.' || name.front() == '-')
    return invalid(kind, name, "it may not start with '.' or '-'");
  return std::nullopt;
}

Outcome check_client_name(std::string_view name) {
  if (name.empty()) return invalid("client", name, "it is empty");
  if (name.size() > max_client_length) return too_long("client", name, max_client_length);
  if (!std::all_of(name.begin(), name.end(), absl::ascii_isprint)) {
    return invalid("client", name, "use only printable ASCII characters");
  }
  if (name == overflow_label) return invalid("client", name, "it is reserved for metrics");
  return std::nullopt;
}

Outcome check_label(std::string_view kind, std::string_view name) {
  if (name.size() > max_label_length) return check_length(kind, name, max_label_length);
  if (!is_utf8(name)) return invalid(kind, name, "it is not valid UTF-8");
  return std::nullopt;
}

Outcome check_length(std::string_view kind, std::string_view name, std::size_t most) {
  if (name.size() <= most) return std::nullopt;
  return too_long(kind, name, most, " (max_name_bytes)");
}

Outcome check_producer(std::string_view id, std::uint64_t sequence) {
  if (id.size() > max_producer_length) {
    return Refusal{Reason::invalid_argument, fmt::format("producer_id has {} bytes, and the limit is {}",
                                                         id.size(), max_producer_length)};
  }
  if (id.empty() == (sequence == 0)) return std::nullopt;
  return Refusal{Reason::invalid_argument, id.empty()
                                               ? "a sequence needs a producer_id"
                                               : "a producer_id needs a sequence, which counts from 1"};
}

Outcome check_duration(std::string_view field, std::int64_t seconds, std::int64_t nanos, Duration most,
                       Duration& out) {
  if (seconds < 0 || nanos < 0)
    return Refusal{Reason::invalid_argument, fmt::format("{} is negative", field)};
  if (nanos >= std::nano::den)
    return Refusal{Reason::invalid_argument, fmt::format("{} has nanos of a second or more", field)};
  const auto limit = std::chrono::floor<std::chrono::seconds>(most);
  if (seconds > limit.count() || (seconds == limit.count() && nanos > 0))
    return Refusal{Reason::invalid_argument,
                   fmt::format("{} is {} s, and the limit is {}", field, seconds, format_duration(limit))};
  out = std::chrono::seconds(seconds) + std::chrono::nanoseconds(nanos);
  return std::nullopt;
}

}  // namespace fairlane::model
