#include "client/cli/flags/security_flags.hpp"

#include <absl/strings/match.h>
#include <absl/strings/numbers.h>

#include <cstdlib>
#include <cstring>

#include "client/src/security/credentials.hpp"

namespace fairlane::cli {
namespace {

std::string flag_or_variable(const std::string& flag, const char* name) {
  const char* const value = std::getenv(name);
  return flag.empty() && value != nullptr ? value : flag;
}

Result<bool> switch_variable(const char* name) {
  const std::string text = flag_or_variable({}, name);
  bool on = absl::EqualsIgnoreCase(text, "on");
  if (on || text.empty() || absl::EqualsIgnoreCase(text, "off") || absl::SimpleAtob(text, &on)) return on;
  return Status(Code::invalid_argument,
                fmt::format("{} is {}, and must be true or false", name, quote(text)));
}

std::string take_token_variable() {
  constexpr const char* name = "FAIRLANE_TOKEN";
  char* const value = std::getenv(name);
  if (value == nullptr) return {};
  std::string token = value;
  // /proc/PID/environ shows the first environment's bytes, whatever is unset later.
  std::memset(value, 0, token.size());
  unsetenv(name);
  return token;
}

// Errors leave out the path, which may be the token itself, given in the wrong place.
Result<std::string> token_in_file(const std::string& path, std::string_view named_by) {
  const std::string origin = fmt::format("the file of {}", named_by);
  const Result<std::string> text = detail::read_secret_file(path);
  if (text.ok()) return detail::parse_token(*text, origin);
  return Status(Code::invalid_argument,
                fmt::format("{} {}{}", origin, text.status().message(),
                            path.starts_with("fl_") ? "; a token itself goes in FAIRLANE_TOKEN" : ""));
}

// Empty when there is none.
Result<std::string> find_token(const std::string& flag_file) {
  const std::string token = take_token_variable();
  if (!flag_file.empty()) return token_in_file(flag_file, "--token-file");
  const std::string file = flag_or_variable({}, "FAIRLANE_TOKEN_FILE");
  if (file.empty()) return token.empty() ? token : detail::parse_token(token, "FAIRLANE_TOKEN");
  if (token.empty()) return token_in_file(file, "FAIRLANE_TOKEN_FILE");
  return Status(Code::invalid_argument, "FAIRLANE_TOKEN and FAIRLANE_TOKEN_FILE are both set: unset one");
}

}  // namespace

std::vector<Flag> SecurityFlags::flags() {
  const auto into = [](std::string& text) {
    return [&text](const std::string& value) {
      // A script's unset variable must not quietly turn TLS off, or change who is calling.
      if (value.empty()) throw BadValue{"it is empty"};
      text = value;
    };
  };
  return {{"--token-file", "FILE", "Send its token; default $FAIRLANE_TOKEN_FILE, or $FAIRLANE_TOKEN itself",
           into(token_file_)},
          {"--tls", "", "Use TLS, as each --tls-* does; default $FAIRLANE_CLIENT_TLS",
           [this](const std::string&) { tls_ = true; }},
          {"--tls-ca", "FILE", "Trust these CAs; default $FAIRLANE_CLIENT_CA, or the system's",
           into(files_.ca_file)},
          {"--tls-certificate", "FILE", "Show this certificate; default $FAIRLANE_CLIENT_CERTIFICATE",
           into(files_.certificate_file)},
          {"--tls-key", "FILE", "Its key; default $FAIRLANE_CLIENT_KEY", into(files_.key_file)},
          {"--tls-server-name", "NAME",
           "The broker's name; default $FAIRLANE_CLIENT_SERVER_NAME, or its host", into(files_.server_name)},
          {"--insecure", "", "Allow a token without TLS off loopback; default $FAIRLANE_CLIENT_INSECURE",
           [this](const std::string&) { insecure_ = true; }},
          // If this flag were undefined, the parser's error would quote it together with its value.
          {"--token", "TOKEN", "", [](const std::string&) {
             throw BadValue{"other users can see a command's words, so use --token-file or FAIRLANE_TOKEN"};
           }}};
}

Status SecurityFlags::apply(ConnectionOptions& connection) const {
  const Result<std::string> token = find_token(token_file_);
  const Result<bool> tls = switch_variable("FAIRLANE_CLIENT_TLS");
  const Result<bool> insecure = switch_variable("FAIRLANE_CLIENT_INSECURE");
  for (const Status& status : {token.status(), tls.status(), insecure.status()}) {
    if (!status.ok()) return status;
  }
  connection.token = *token;
  connection.insecure = insecure_ || *insecure;
  const TlsOptions files{flag_or_variable(files_.ca_file, "FAIRLANE_CLIENT_CA"),
                         flag_or_variable(files_.certificate_file, "FAIRLANE_CLIENT_CERTIFICATE"),
                         flag_or_variable(files_.key_file, "FAIRLANE_CLIENT_KEY"),
                         flag_or_variable(files_.server_name, "FAIRLANE_CLIENT_SERVER_NAME")};
  if (tls_ || *tls || files != TlsOptions()) connection.tls = files;
  return detail::check(connection);
}

}  // namespace fairlane::cli
