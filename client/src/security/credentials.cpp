#include "client/src/security/credentials.hpp"

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_split.h>
#include <arpa/inet.h>
#include <fmt/core.h>
#include <sys/un.h>

#include <algorithm>
#include <charconv>
#include <cstdint>
#include <vector>

#include "common/secrets.hpp"
#include "common/text.hpp"
#include "common/text_file.hpp"

namespace fairlane::detail {
namespace {

// Well within the broker's limit for a call's metadata.
constexpr std::size_t max_token_bytes = 4096;

bool is_host(std::string_view name, bool may_be_ipv6) {
  return !name.empty() && std::ranges::all_of(name, [&](unsigned char c) {
    return absl::ascii_isalnum(c) || c == '.' || c == '-' || c == '_' || (may_be_ipv6 && c == ':');
  });
}

bool is_address(std::string_view server) {
  const std::size_t colon = server.rfind(':');
  if (colon == 0 || colon == std::string_view::npos) return false;
  std::uint16_t port = 0;
  const char* const end = server.data() + server.size();
  const bool has_port = std::from_chars(server.data() + colon + 1, end, port).ptr == end && port != 0;
  const std::string_view host = server.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  return has_port && is_host(bracketed ? host.substr(1, host.size() - 2) : host, bracketed);
}

// Any other name could resolve to anywhere, and differently at each connection.
bool is_loopback(const std::string& host) {
  in_addr v4{};
  if (inet_pton(AF_INET, host.c_str(), &v4) == 1) return ntohl(v4.s_addr) >> 24 == 127;
  in6_addr v6{};
  if (inet_pton(AF_INET6, host.c_str(), &v6) != 1) return absl::EqualsIgnoreCase(host, "localhost");
  return IN6_IS_ADDR_LOOPBACK(&v6) || (IN6_IS_ADDR_V4MAPPED(&v6) && v6.s6_addr[12] == 127);
}

bool consume_label(absl::string_view& line, absl::string_view label) {
  if (!absl::StartsWithIgnoreCase(line, label)) return false;
  line = absl::StripLeadingAsciiWhitespace(line.substr(label.size()));
  return true;
}

Status check_tls(const TlsOptions& tls) {
  if (tls.certificate_file.empty() != tls.key_file.empty()) {
    return {Code::invalid_argument,
            "a client certificate and its key come together: give both (--tls-certificate and --tls-key)"};
  }
  if (!tls.server_name.empty() && !is_host(tls.server_name, true)) {
    return {Code::invalid_argument,
            "the TLS server name " + quote(tls.server_name) + " is not a host name or an IP address"};
  }
  return {};
}

Status check_socket(const ConnectionOptions& options, std::string_view path) {
  if (path.empty() || path.size() >= sizeof sockaddr_un::sun_path || path.find('\0') != path.npos) {
    return {Code::invalid_argument,
            "the server " + quote(without_tokens(options.server)) + " needs a path of 1 to 107 bytes"};
  }
  return options.tls ? Status(Code::invalid_argument, "a Unix socket has no TLS: leave that off") : Status();
}

Status check_token(const ConnectionOptions& options) {
  if (const Result<std::string> token = parse_token(options.token, "the token"); !token.ok()) {
    return token.status();
  }
  if (options.tls || options.insecure || socket_path(options.server) ||
      is_loopback(split_address(options.server).host))
    return {};
  return {Code::invalid_argument,
          fmt::format("the token would travel to {} unencrypted, so nothing was sent: turn on TLS (--tls or "
                      "--tls-ca), or accept that on a network that you trust (--insecure)",
                      options.server)};
}

}  // namespace

Result<std::string> parse_token(std::string_view text, std::string_view origin) {
  const auto mistake = [&](std::string_view what) {
    return Status(Code::invalid_argument, fmt::format("{} {}", origin, what));
  };
  std::vector<absl::string_view> tokens;
  bool has_hash = false;
  for (absl::string_view line : absl::StrSplit(absl::string_view(text.data(), text.size()), '\n')) {
    line = absl::StripAsciiWhitespace(line);
    consume_label(line, "token:");
    consume_label(line, "bearer ");
    // `echo "fl_..." > file` keeps the quotes on Windows.
    if (line.size() >= 2 && line.front() == line.back() && (line.front() == '"' || line.front() == '\'')) {
      line = line.substr(1, line.size() - 2);
    }
    if (consume_label(line, "hash:") || consume_label(line, "sha256:")) {
      has_hash = true;
    } else if (!line.empty()) {
      tokens.push_back(line);
    }
  }
  if (tokens.empty()) {
    return mistake(has_hash ? "has a hash, which belongs in the broker's access file: use the `token:` line "
                              "of `fairlaned token`"
                            : "is empty: it needs the `token:` line of `fairlaned token`");
  }
  if (tokens.size() > 1) return mistake("has several lines: leave only the token");
  if (tokens[0].size() > max_token_bytes) return mistake("is too long for a token: the most is 4096 bytes");
  // gRPC aborts the process for metadata that it cannot carry.
  const auto* const odd = std::ranges::find_if_not(tokens[0], absl::ascii_isgraph);
  if (odd != tokens[0].end()) {
    return mistake(
        fmt::format("has a space, a control character or a non-ASCII one at position {} of the "
                    "token: copy the token again",
                    odd - tokens[0].begin() + 1));
  }
  return std::string(tokens[0]);
}

Result<std::string> read_secret_file(const std::string& path) {
  absl::StatusOr<std::string> text = read_text_file(path);
  if (text.ok()) return *std::move(text);
  // Only a complaint about the whole file is passed on: one about a line may quote it.
  const std::string about_file = printable(path) + ": ";
  const absl::string_view why = text.status().message();
  return Status(Code::invalid_argument, absl::StartsWith(why, about_file)
                                            ? std::string(why.substr(about_file.size()))
                                            : "is not text in UTF-8 or UTF-16");
}

HostAndPort split_address(std::string_view server) {
  const std::size_t colon = server.rfind(':');
  const std::size_t bracket = server.starts_with('[') ? 1 : 0;
  return {std::string(server.substr(bracket, colon - 2 * bracket)), std::string(server.substr(colon + 1))};
}

std::optional<std::string_view> socket_path(std::string_view server) {
  if (!server.starts_with("unix:") || is_address(server)) return std::nullopt;
  server.remove_prefix(server.starts_with("unix:///") ? 7 : 5);
  return server;
}

std::vector<std::string> split_servers(const std::string& servers) {
  if (socket_path(servers)) return {servers};
  std::vector<std::string> all = absl::StrSplit(servers, ',');
  if (all.size() > 1) std::ranges::for_each(all, [](std::string& one) { absl::StripAsciiWhitespace(&one); });
  return all;
}

Status check(const ConnectionOptions& options) {
  if (const std::vector<std::string> servers = split_servers(options.server); servers.size() > 1) {
    ConnectionOptions one = options;
    for (const std::string& server : servers) {
      one.server = server;
      if (socket_path(server))
        return {Code::invalid_argument, "a Unix socket cannot be one of several servers"};
      if (Status invalid = check(one); !invalid.ok()) return invalid;
    }
    return {};
  }
  if (const auto path = socket_path(options.server)) {
    if (Status invalid = check_socket(options, *path); !invalid.ok()) return invalid;
  } else if (!is_address(options.server)) {
    return {Code::invalid_argument,
            "the server " + quote(without_tokens(options.server)) +
                " is not HOST:PORT, such as 127.0.0.1:7433 or [::1]:7433, nor unix:PATH"};
  }
  const std::string& client = options.client;
  if (client.size() > 128 || !std::ranges::all_of(client, absl::ascii_isprint)) {
    return {Code::invalid_argument, "the client name " + quote(without_tokens(client)) +
                                        " is not 1 to 128 printable ASCII characters"};
  }
  if (Status invalid = options.tls ? check_tls(*options.tls) : Status(); !invalid.ok()) return invalid;
  return options.token.empty() ? Status() : check_token(options);
}

}  // namespace fairlane::detail
