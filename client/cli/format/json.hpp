// JSON is written directly, as `consume --json` cannot afford a tree for each message.
#pragma once

#include <fairlane/message.hpp>
#include <fairlane/stored_message.hpp>

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

namespace fairlane::cli {

// `text` must be UTF-8. Every character that a terminal acts on is escaped.
void append_json_string(std::string& out, std::string_view text);
std::string json_string(std::string_view text);

// One object, without a newline. A payload that is not UTF-8 becomes "payload_base64".
void append_json(std::string& out, const Message& message);
void append_json(std::string& out, const StoredMessage& message);

// An object whose members keep the order in which they were added.
class JsonObject {
 public:
  JsonObject& raw(std::string_view key, std::string_view json);
  JsonObject& text(std::string_view key, std::string_view value) { return raw(key, json_string(value)); }
  JsonObject& number(std::string_view key, std::uint64_t value) { return raw(key, std::to_string(value)); }
  JsonObject& seconds(std::string_view key, std::chrono::milliseconds value);

  std::string str() const { return "{" + members_ + "}"; }

 private:
  std::string members_;
};

template <typename Items, typename ToObject>
std::string json_array(const Items& items, ToObject to_object) {
  std::string text = "[";
  for (const auto& item : items) text += (text.size() == 1 ? "" : ",") + to_object(item).str();
  return text + "]";
}

}  // namespace fairlane::cli
