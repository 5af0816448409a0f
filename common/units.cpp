#include "common/units.hpp"

#include <absl/numeric/int128.h>
#include <absl/strings/match.h>
#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <optional>
#include <span>

#include "common/text.hpp"

namespace fairlane {
namespace {

struct Unit {
  const char* name;
  std::uint64_t factor;
};

// The tables that are used for formatting go from large to small.
constexpr std::array<Unit, 5> binary_units{
    {{"TiB", 1ULL << 40}, {"GiB", 1U << 30}, {"MiB", 1U << 20}, {"KiB", 1U << 10}, {"B", 1}}};
constexpr std::array<Unit, 5> decimal_units{
    {{"TB", 1'000'000'000'000}, {"GB", 1'000'000'000}, {"MB", 1'000'000}, {"KB", 1'000}, {"", 1}}};
constexpr std::array<Unit, 5> time_units{
    {{"d", 86'400'000}, {"h", 3'600'000}, {"m", 60'000}, {"s", 1'000}, {"ms", 1}}};

// A number and its unit. The number is digits / scale, which keeps "1.1" exact.
struct Quantity {
  absl::uint128 digits = 0;
  absl::uint128 scale = 1;
  std::string unit;
};

// Digits stop growing here: too large for any result, yet small enough to multiply by any unit.
constexpr absl::uint128 digit_ceiling = absl::MakeUint128(1U << 20, 0);
constexpr std::size_t max_decimals = 6;

constexpr std::string_view blanks = " \t";
constexpr std::string_view digits = "0123456789";
constexpr std::string_view letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";

std::string_view take(std::string_view& text, std::string_view characters) {
  const std::string_view taken = text.substr(0, text.find_first_not_of(characters));
  text.remove_prefix(taken.size());
  return taken;
}

std::optional<Quantity> take_quantity(std::string_view& text) {
  take(text, blanks);
  const std::string_view whole = take(text, digits);
  std::string_view decimals;
  if (text.starts_with('.')) {
    text.remove_prefix(1);
    decimals = take(text, digits);
    if (decimals.empty()) return std::nullopt;
  }
  if (whole.empty() || decimals.size() > max_decimals) return std::nullopt;

  Quantity quantity;
  for (const std::string_view part : {whole, decimals}) {
    for (const char c : part) quantity.digits = std::min(quantity.digits * 10 + (c - '0'), digit_ceiling);
  }
  for (std::size_t i = 0; i < decimals.size(); ++i) quantity.scale *= 10;
  take(text, blanks);
  quantity.unit = take(text, letters);
  take(text, blanks);
  return quantity;
}

const Unit* find_unit(std::span<const Unit> units, const std::string& name) {
  for (const Unit& unit : units) {
    if (absl::EqualsIgnoreCase(unit.name, name)) return &unit;
  }
  return nullptr;
}

absl::Status refuse(std::string_view text, std::string_view why) {
  return absl::InvalidArgumentError(fmt::format("{} {}", quote(text), why));
}

}  // namespace

absl::StatusOr<std::uint64_t> parse_size(std::string_view text) {
  constexpr std::string_view malformed = "is not a size such as 4096, 64MiB or 1.5GB";
  std::string_view rest = text;
  const auto quantity = take_quantity(rest);
  if (!quantity || !rest.empty()) return refuse(text, malformed);
  const Unit* unit = find_unit(binary_units, quantity->unit);
  if (unit == nullptr) unit = find_unit(decimal_units, quantity->unit);
  if (unit == nullptr || (unit->factor == 1 && quantity->scale != 1)) return refuse(text, malformed);

  const absl::uint128 bytes = quantity->digits * unit->factor / quantity->scale;
  if (bytes > UINT64_MAX) return refuse(text, "is too large a size");
  return static_cast<std::uint64_t>(bytes);
}

absl::StatusOr<std::chrono::milliseconds> parse_duration(std::string_view text) {
  constexpr std::string_view malformed = "is not a duration such as 250ms, 30s or 5m";
  if (text == "0") return std::chrono::milliseconds{0};
  absl::uint128 total = 0;
  // Units must descend, so that a slip such as "5s5s" is not taken for a sum.
  std::span<const Unit> allowed = time_units;
  std::string_view rest = text;
  do {
    const auto quantity = take_quantity(rest);
    const Unit* unit = quantity ? find_unit(allowed, quantity->unit) : nullptr;
    if (unit == nullptr) return refuse(text, malformed);
    allowed = allowed.subspan(unit - allowed.data() + 1);

    const absl::uint128 scaled = quantity->digits * unit->factor;
    total += scaled / quantity->scale;
    if (total > INT64_MAX) return refuse(text, "is too long a duration");
    if (scaled % quantity->scale != 0) return refuse(text, "is not a whole number of milliseconds");
  } while (!rest.empty());
  return std::chrono::milliseconds{static_cast<std::int64_t>(total)};
}

std::string format_size(std::uint64_t bytes) {
  for (const Unit& unit : binary_units) {
    const std::uint64_t count = bytes / unit.factor;
    if (bytes % unit.factor == 0 && count > 0 && count < 10'000)
      return fmt::format("{} {}", count, unit.name);
  }
  for (const Unit& unit : binary_units) {
    if (bytes >= unit.factor) {
      return fmt::format("{:.1f} {}", static_cast<double>(bytes) / static_cast<double>(unit.factor),
                         unit.name);
    }
  }
  return "0 B";
}

std::string format_duration(std::chrono::milliseconds duration) {
  if (duration.count() == 0) return "0s";
  const bool negative = duration.count() < 0;
  const auto count = static_cast<std::uint64_t>(duration.count());
  std::uint64_t rest = negative ? 0 - count : count;
  std::string out = negative ? "-" : "";
  for (const Unit& unit : time_units) {
    if (rest >= unit.factor) out += fmt::format("{}{}", rest / unit.factor, unit.name);
    rest %= unit.factor;
  }
  return out;
}

}  // namespace fairlane
