#include "server/logging/log_line.hpp"

#include <algorithm>
#include <array>
#include <ctime>
#include <utility>

#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>
#include <fmt/core.h>

#include "common/secrets.hpp"
#include "common/text.hpp"

namespace fairlane::log {
namespace {

constexpr std::size_t max_text_bytes = 4096;

// A JSON string: after printable(), only these two characters need escaping.
std::string in_quotes(std::string_view text) {
  const std::string plain = printable(without_tokens(std::string(text.substr(0, max_text_bytes))));
  return fmt::format("\"{}{}\"", absl::StrReplaceAll(plain, {{"\\", "\\\\"}, {"\"", "\\\""}}),
                     text.size() > max_text_bytes ? "..." : "");
}

bool is_word(std::string_view text) {
  return !text.empty() && text.size() <= max_text_bytes && std::all_of(text.begin(), text.end(), [](char c) {
    return absl::ascii_isgraph(c) && c != '"' && c != '\\' && c != '=';
  });
}

std::string timestamp(std::chrono::system_clock::time_point time) {
  const auto second = std::chrono::floor<std::chrono::seconds>(time);
  const std::time_t since_epoch = std::chrono::system_clock::to_time_t(second);
  std::tm parts{};
  std::array<char, 32> text{};
  std::strftime(text.data(), text.size(), "%FT%T", gmtime_r(&since_epoch, &parts));
  return fmt::format("{}.{:03}Z", text.data(), (time - second) / std::chrono::milliseconds(1));
}

}  // namespace

std::string format(const Line& line, Format format) {
  const std::string time = timestamp(line.time);
  if (format == Format::text) {
    std::string out = fmt::format("{} {} {} {}", time, line.level, line.event, in_quotes(line.message));
    for (const auto& [key, value] : line.fields)
      out +=
          fmt::format(" {}={}", key, is_word(value) ? without_tokens(std::string(value)) : in_quotes(value));
    return line.suppressed == 0 ? out : fmt::format("{} suppressed={}", out, line.suppressed);
  }
  std::string out = fmt::format(R"({{"time":"{}","level":"{}","event":"{}","message":{})", time, line.level,
                                line.event, in_quotes(line.message));
  for (const auto& [key, value] : line.fields) out += fmt::format(",\"{}\":{}", key, in_quotes(value));
  if (line.suppressed != 0) out += fmt::format(",\"suppressed\":{}", line.suppressed);
  return out + "}";
}

std::optional<std::uint64_t> Allowance::take(std::chrono::steady_clock::time_point now) {
  const auto paid_until = std::max(paid_until_, now) + std::chrono::seconds(1);
  if (paid_until > now + std::chrono::seconds(burst)) {
    ++refused_;
    return std::nullopt;
  }
  paid_until_ = paid_until;
  return std::exchange(refused_, 0);
}

}  // namespace fairlane::log
