#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

namespace fairlane::cli {

// Cuts a stream of bytes at each LF, and changes nothing else.
class LineBuffer {
 public:
  // Where to read more bytes to. It ends the life of the lines returned so far.
  std::span<char> space();
  void filled(std::size_t bytes) { end_ += bytes; }

  // The next complete line, without its LF.
  std::optional<std::string_view> next();
  // What next() has not returned.
  std::string_view rest() const { return {buffer_.data() + begin_, end_ - begin_}; }

 private:
  std::vector<char> buffer_;
  std::size_t begin_ = 0;
  // There is no LF from begin_ to here.
  std::size_t searched_ = 0;
  std::size_t end_ = 0;
};

// The name of the encoding, as iconv knows it, if `start` looks like the start of UTF-16 or UTF-32 text.
// Cutting such text at each LF byte would split characters.
std::optional<std::string_view> wide_encoding(std::string_view start);

// Whether wide_encoding() may judge `start` otherwise once more bytes follow it.
bool needs_more_to_judge(std::string_view start);

// Whether a line, without its LF, looks like Latin text in UTF-16: what PowerShell's >> appends to
// any file. It costs one comparison for a line of ordinary text.
bool is_wide_line(std::string_view line);

}  // namespace fairlane::cli
