#include "client/cli/messaging/lines.hpp"

#include <algorithm>

#include "common/text.hpp"

namespace fairlane::cli {
namespace {

using namespace std::string_view_literals;

constexpr std::size_t sample_bytes = 4096;

// Without a byte-order mark, text shows in its code units of `width` bytes: nearly all are Latin, or every
// LF byte is a whole unit. `low` is where a unit has its lowest byte.
bool has_units(std::string_view sample, std::size_t width, std::size_t low) {
  std::size_t units = 0;
  std::size_t latin = 0;
  std::size_t newlines = 0;
  for (; sample.size() >= (units + 1) * width; ++units) {
    const std::string_view unit = sample.substr(units * width, width);
    const auto zeros = static_cast<std::size_t>(std::count(unit.begin(), unit.end(), '\0'));
    if (zeros == width) return false;
    if (zeros != width - 1 || unit[low] == '\0') continue;
    ++latin;
    if (unit[low] == '\n') ++newlines;
  }
  const auto lf_bytes = static_cast<std::size_t>(std::count(sample.begin(), sample.end(), '\n'));
  // Binary data seldom has a zero after its only LF, as it often has one before.
  if (low == 0 && newlines == 1 && lf_bytes == 1) return true;
  // Some letters of other scripts have an LF for one of their bytes.
  return (units >= 2 && 10 * latin >= 8 * units) || (newlines >= 2 && 3 * newlines >= 2 * lf_bytes);
}

}  // namespace

std::span<char> LineBuffer::space() {
  constexpr std::size_t read_size = std::size_t{256} << 10;
  if (begin_ > 0) {
    std::copy(buffer_.data() + begin_, buffer_.data() + end_, buffer_.data());
    searched_ -= begin_;
    end_ -= begin_;
    begin_ = 0;
  }
  if (buffer_.size() < end_ + read_size) buffer_.resize(end_ + read_size);
  return {buffer_.data() + end_, read_size};
}

std::optional<std::string_view> LineBuffer::next() {
  const std::string_view all(buffer_.data(), end_);
  const std::size_t newline = all.find('\n', searched_);
  if (newline == std::string_view::npos) {
    searched_ = end_;
    return std::nullopt;
  }
  const std::string_view line = all.substr(begin_, newline - begin_);
  begin_ = searched_ = newline + 1;
  return line;
}

std::optional<std::string_view> wide_encoding(std::string_view start) {
  if (start.starts_with("\xFF\xFE\0\0"sv) || start.starts_with("\0\0\xFE\xFF"sv)) return "UTF-32";
  if (start.starts_with("\xFF\xFE") || start.starts_with("\xFE\xFF")) return "UTF-16";
  const std::string_view sample = start.substr(0, sample_bytes);
  if (has_units(sample, 4, 0)) return "UTF-32LE";
  if (has_units(sample, 4, 3)) return "UTF-32BE";
  if (has_units(sample, 2, 0)) return "UTF-16LE";
  if (has_units(sample, 2, 1)) return "UTF-16BE";
  return std::nullopt;
}

bool needs_more_to_judge(std::string_view start) {
  // Wide text without a zero byte so far has no Latin letter, and is hardly ever valid UTF-8.
  return start.size() < sample_bytes && (start.find('\0') != std::string_view::npos || !is_utf8(start));
}

bool is_wide_line(std::string_view line) {
  // In either byte order, a zero stands between a Latin letter and the LF.
  if (line.empty() || line.back() != '\0') return false;
  if (line.starts_with("\xFF\xFE") || line.starts_with("\xFE\xFF")) line.remove_prefix(2);
  line = line.substr(0, sample_bytes);
  std::size_t letters = 0;
  for (std::size_t i = 0; i + 1 < line.size(); ++i) {
    if (line[i + 1] == '\0' && ((line[i] >= ' ' && line[i] <= '~') || line[i] == '\t' || line[i] == '\r')) {
      ++letters;
    }
  }
  // Those letters and their zeros are four fifths of the line.
  return letters >= 3 && 10 * letters >= 4 * (line.size() - 1);
}

}  // namespace fairlane::cli
