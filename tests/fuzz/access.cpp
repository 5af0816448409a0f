// What decides who a caller is and what it may do, and the log that its names end up in.
#include <fnmatch.h>

#include <array>

#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>
#include <google/protobuf/struct.pb.h>
#include <google/protobuf/util/json_util.h>

#include "server/access/access_file.hpp"
#include "server/logging/log_line.hpp"
#include "tests/fuzz/expect.hpp"
#include "tests/fuzz/text.hpp"

namespace fairlane::fuzz {
namespace {

google::protobuf::Struct json_object(const std::string& text) {
  google::protobuf::Struct object;
  expect(google::protobuf::util::JsonStringToMessage(text, &object).ok(), "it is not JSON", text);
  return object;
}

// Takes a string in quotes, or else a word, as a reader of the text format would.
std::string take_log_value(std::string_view& rest) {
  const bool quoted = rest.starts_with('"');
  std::size_t end = quoted ? 1 : 0;
  while (end < rest.size() && rest[end] != (quoted ? '"' : ' ')) end += quoted && rest[end] == '\\' ? 2 : 1;
  const std::string value(rest.substr(0, end + (quoted ? 1 : 0)));
  rest.remove_prefix(value.size());
  return quoted ? json_object("{\"v\":" + value + "}").fields().at("v").string_value() : value;
}

}  // namespace

void check_access_file(std::string_view text) {
  if (!is_utf8(text)) return;
  if (const auto policy = access::parse_access_file("access.toml", std::string(text)); policy.ok()) {
    expect((*policy)->authenticates() && !(*policy)->identify({}) &&
               !(*policy)->identify({.token = access::digest_of("")}) &&
               !(*policy)->identify({.certificate_names = {""}}),
           "a caller who shows nothing has an identity");
  } else {
    expect_plain_line(std::string(policy.status().message()));
  }

  // On one line and without a table, the text can only be a value. Its dollar signs stand for a token.
  constexpr const char* token = "fl_5ec2e7";
  constexpr std::array keys{"tokens", "certificate_names", "publish", "metrics", "token"};
  const std::string value =
      absl::StrReplaceAll(std::string(text.substr(0, text.find_first_of("\n{"))), {{"$", token}});
  const auto policy = access::parse_access_file(
      "access.toml", std::string("[clients.a]\n") + keys[text.size() % keys.size()] + " = " + value);
  const std::string error(policy.status().message());
  expect(error.find(token) == std::string::npos, "an error shows a value of the access file", error);
}

// The text is a pattern, an LF and a name.
void check_pattern(std::string_view text) {
  const std::size_t end = text.find('\n');
  if (end == std::string_view::npos || text.size() > 100 || text.find('\0') != std::string_view::npos) return;
  const std::string pattern(text.substr(0, end));
  const std::string name(text.substr(end + 1));
  const std::string glob = absl::StrReplaceAll(pattern, {{"\\", "\\\\"}, {"?", "\\?"}, {"[", "\\["}});
  expect(access::matches(pattern, name) == (fnmatch(glob.c_str(), name.c_str(), 0) == 0),
         "fnmatch disagrees on a pattern");
}

void check_credentials(std::string_view text) {
  const std::string lower = absl::AsciiStrToLower(std::string(text));
  const std::string_view token = access::bearer_token(text);
  const std::string expected(lower.starts_with("bearer ") ? text.substr(7) : "");
  expect(std::string(token) == absl::StripAsciiWhitespace(expected), "a header gives the wrong token");

  if (const auto digest = access::parse_digest(text))
    expect(access::format_digest(*digest) == lower, "a hash is misread");
  const access::Digest digest = access::digest_of(text);
  expect(access::parse_digest(access::format_digest(digest)) == digest, "a hash does not read back");
}

// The text is a message, a '|' and a field's value. Neither may add a field or a line.
void check_log_line(std::string_view text) {
  const std::string_view message = text.substr(0, std::min<std::size_t>(text.find('|'), 1000));
  const std::string_view value = text.substr(std::min(message.size() + 1, text.size()), 1000);
  const std::array<log::Field, 2> fields{{{"client", value}, {"rpc", "Pull"}}};
  const log::Line line{.level = "warning", .event = "test", .message = message, .fields = fields};

  const std::string json = log::format(line, log::Format::json);
  expect_plain_line(json);
  const google::protobuf::Struct object = json_object(json);
  expect(object.fields().size() == 6 && object.fields().at("message").string_value() == printable(message) &&
             object.fields().at("client").string_value() == printable(value),
         "a JSON line reads back wrong", json);

  const std::string plain = log::format(line, log::Format::text);
  expect_plain_line(plain);
  std::string_view rest = plain;
  const auto skips = [&](std::string_view start) {
    const bool found = rest.starts_with(start);
    if (found) rest.remove_prefix(start.size());
    return found;
  };
  expect(skips("1970-01-01T00:00:00.000Z warning test ") && take_log_value(rest) == printable(message) &&
             skips(" client=") && take_log_value(rest) == printable(value) && rest == " rpc=Pull",
         "a text line reads back wrong", plain);
}

}  // namespace fairlane::fuzz
