// JSON is written directly, as `consume --json` cannot afford a tree for each message.
#pragma once

#include <fairlane/message.hpp>

#include <string>
#include <string_view>

namespace fairlane::cli {

// `text` must be UTF-8. Every character that a terminal acts on is escaped.
void append_json_string(std::string& out, std::string_view text);
std::string json_string(std::string_view text);

// One object, without a newline. A payload that is not UTF-8 becomes "payload_base64".
void append_json(std::string& out, const Message& message);

}  // namespace fairlane::cli
