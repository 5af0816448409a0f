#include "client/src/connection/proxy_answer.hpp"

#include <fmt/core.h>

namespace fairlane::detail {
namespace {

std::string_view cause_of_status(std::string_view status) {
  if (status == "413") {
    return "it limits the size of a request's body, which is all that a stream sends; lift that limit (in "
           "nginx, client_max_body_size 0)";
  }
  if (status == "502" || status == "503") return "it cannot reach the broker behind it";
  if (status == "504" || status == "408") {
    return "it gave up waiting; check the broker behind it, and raise its timeouts (in nginx, "
           "grpc_read_timeout and client_body_timeout)";
  }
  if (status == "404" || status == "405")
    return "it does not pass gRPC calls to a broker (in nginx, grpc_pass)";
  if (status == "401" || status == "403") return "its own access rules refuse the call";
  return "its log should say why";
}

}  // namespace

std::optional<std::string> explain_proxy_answer(std::string_view message, std::string_view server) {
  constexpr std::string_view prefix = "Received http2 header with status: ";
  const std::size_t at = message.find(prefix);
  if (at == message.npos) return std::nullopt;
  const std::string_view status = message.substr(at + prefix.size(), 3);
  return fmt::format("a proxy at {} answered HTTP {}: {}", server, status, cause_of_status(status));
}

}  // namespace fairlane::detail
