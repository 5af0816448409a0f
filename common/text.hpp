#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace fairlane {

// As strict as protobuf is with string fields: no overlong forms, surrogates or values past U+10FFFF.
bool is_utf8(std::string_view text);

// A user's text, made safe for one line of a log or a terminal: control characters and invalid UTF-8
// become \xNN escapes.
std::string printable(std::string_view text);

// printable() in double quotes for an error message, cut short after `limit` bytes.
std::string quote(std::string_view text, std::size_t limit = 80);

// Levenshtein's distance.
std::size_t edit_distance(std::string_view from, std::string_view to);

}  // namespace fairlane
