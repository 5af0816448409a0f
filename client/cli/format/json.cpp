#include "client/cli/format/json.hpp"

#include <absl/strings/escaping.h>
#include <fmt/compile.h>

#include <chrono>
#include <iterator>

#include "common/text.hpp"

namespace fairlane::cli {
namespace {

// RFC 3339, in UTC.
void append_time(std::string& out, std::chrono::system_clock::time_point time) {
  const auto day = std::chrono::floor<std::chrono::days>(time);
  const std::chrono::year_month_day date(day);
  const std::chrono::hh_mm_ss clock(std::chrono::floor<std::chrono::microseconds>(time - day));
  fmt::format_to(std::back_inserter(out), FMT_COMPILE("\"{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:06}Z\""),
                 static_cast<int>(date.year()), static_cast<unsigned>(date.month()),
                 static_cast<unsigned>(date.day()), clock.hours().count(), clock.minutes().count(),
                 clock.seconds().count(), clock.subseconds().count());
}

struct Escaped {
  char32_t character = 0;
  // In UTF-8. Zero when the character needs no escape.
  std::size_t bytes = 0;
};

// Beyond ASCII, a terminal acts on the C1 controls, and reorders or breaks a line for the others here.
Escaped non_ascii_control(std::string_view text) {
  const auto bits = [&](std::size_t i) { return static_cast<char32_t>(text[i] & 0x3F); };
  if (text.size() >= 2 && text[0] == '\xC2' && bits(1) < 0x20) return {0x80 + bits(1), 2};
  if (text.starts_with("\xD8\x9C")) return {0x61C, 2};
  if (text.size() < 3 || text[0] != '\xE2') return {};
  const char32_t c = 0x2000 | bits(1) << 6 | bits(2);
  const bool acts =
      c == 0x200E || c == 0x200F || (c >= 0x2028 && c <= 0x202E) || (c >= 0x2066 && c <= 0x2069);
  return acts ? Escaped{c, 3} : Escaped{};
}

// Gives a StoredMessage the accessors of a Message.
struct AsMessage {
  const StoredMessage& stored;

  const auto& payload() const { return stored.payload; }
  const auto& headers() const { return stored.headers; }
  const auto& client() const { return stored.client; }
  const auto& source() const { return stored.source; }
  const auto& id() const { return stored.id; }
  const auto& attempt() const { return stored.attempt; }
  const auto& redelivered() const { return stored.redelivered; }
  const auto& publish_time() const { return stored.publish_time; }
};

template <typename AnyMessage>
void append_message(std::string& out, const AnyMessage& message) {
  fmt::format_to(std::back_inserter(out), FMT_COMPILE(R"({{"id":{},"client":)"), message.id());
  append_json_string(out, message.client());
  out += R"(,"source":)";
  append_json_string(out, message.source());
  fmt::format_to(std::back_inserter(out), FMT_COMPILE(R"(,"attempt":{},"redelivered":{},"publish_time":)"),
                 message.attempt(), message.redelivered());
  append_time(out, message.publish_time());
  out += R"(,"headers":{)";
  for (const auto& [name, value] : message.headers()) {
    if (out.back() != '{') out += ',';
    append_json_string(out, name);
    out += ':';
    append_json_string(out, value);
  }
  if (const std::string_view payload = message.payload(); is_utf8(payload)) {
    out += R"(},"payload":)";
    append_json_string(out, payload);
  } else {
    out += R"(},"payload_base64":)";
    append_json_string(out, absl::Base64Escape({payload.data(), payload.size()}));
  }
  out += '}';
}

}  // namespace

void append_json_string(std::string& out, std::string_view text) {
  out += '"';
  std::size_t plain_from = 0;
  for (std::size_t i = 0; i < text.size(); ++i) {
    const auto byte = static_cast<unsigned char>(text[i]);
    if (byte >= 0x20 && byte < 0x7F && byte != '"' && byte != '\\') continue;
    const Escaped escaped = byte < 0x80 ? Escaped{byte, 1} : non_ascii_control(text.substr(i));
    if (escaped.bytes == 0) continue;
    out += text.substr(plain_from, i - plain_from);
    plain_from = i + escaped.bytes;
    constexpr std::string_view with_short_form = "\"\\\n\r\t";
    if (const std::size_t at = with_short_form.find(text[i]); at != std::string_view::npos) {
      out += {'\\', "\"\\nrt"[at]};
    } else {
      fmt::format_to(std::back_inserter(out), FMT_COMPILE("\\u{:04x}"), std::uint32_t{escaped.character});
    }
    i = plain_from - 1;
  }
  out += text.substr(plain_from);
  out += '"';
}

std::string json_string(std::string_view text) {
  std::string out;
  append_json_string(out, text);
  return out;
}

void append_json(std::string& out, const Message& message) { append_message(out, message); }

void append_json(std::string& out, const StoredMessage& message) { append_message(out, AsMessage{message}); }

JsonObject& JsonObject::raw(std::string_view key, std::string_view json) {
  if (!members_.empty()) members_ += ',';
  append_json_string(members_, key);
  members_.append(":").append(json);
  return *this;
}

JsonObject& JsonObject::seconds(std::string_view key, std::chrono::milliseconds value) {
  return raw(key, fmt::format("{}", std::chrono::duration<double>(value).count()));
}

}  // namespace fairlane::cli
