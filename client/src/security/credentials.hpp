// The client's credentials, and the checks of its addresses. No error quotes a token or a line of a key file.
#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace fairlane::detail {

// The token in `text`: a token with any space around it, or the whole output of `fairlaned token`. `origin`
// is the subject of an error, such as "the token file".
Result<std::string> parse_token(std::string_view text, std::string_view origin);

// A small text file in any encoding. An error is the end of a sentence about the file, without its path.
Result<std::string> read_secret_file(const std::string& path);

struct HostAndPort {
  // Without the brackets of an IPv6 address.
  std::string host;
  std::string port;
};

// The addresses of ConnectionOptions::server.
std::vector<std::string> split_servers(const std::string& servers);

// `server` is one address, and must have passed check().
HostAndPort split_address(std::string_view server);
// The PATH of an address of the form unix:PATH. With a port in place of the path, "unix" is a host name.
std::optional<std::string_view> socket_path(std::string_view server);

// Refuses options that gRPC cannot carry, or that would show the token to the network. It reads no file and
// resolves no name.
Status check(const ConnectionOptions& options);

}  // namespace fairlane::detail
