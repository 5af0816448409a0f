#include "server/frontend/http/probe.hpp"

#include <unistd.h>

#include <csignal>
#include <memory>
#include <tuple>

#include <fmt/core.h>
#include <openssl/ssl.h>

#include "common/text.hpp"

namespace fairlane::frontend {
namespace {

constexpr unsigned patience_seconds = 4;

// The status code, or empty if there is no answer in HTTP.
std::string ask_readiness(BIO* chain, const config::Address& address) {
  const std::unique_ptr<BIO, void (*)(BIO*)> connection(chain, BIO_free_all);
  BIO_set_conn_hostname(chain, address.to_string().c_str());
  if (BIO_do_connect(chain) <= 0 || BIO_puts(chain, "GET /readyz HTTP/1.1\r\nHost: localhost\r\n\r\n") <= 0)
    return {};
  std::string start;
  for (char c = 0; start.size() < 12 && BIO_read(chain, &c, 1) == 1;) start += c;
  return start.starts_with("HTTP/1.1 ") ? start.substr(9) : "";
}

}  // namespace

absl::Status probe(config::Address address) {
  if (address.port == 0)
    return absl::InvalidArgumentError(
        "the HTTP port is 0, which the broker has replaced: give the real one with --http");
  if (address.host == "0.0.0.0" || address.host == "::") address.host = "127.0.0.1";
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGALRM, [](int) {
    constexpr std::string_view line = "fairlaned: the broker does not answer in time\n";
    std::ignore = write(STDERR_FILENO, line.data(), line.size());
    _exit(1);
  });
  alarm(patience_seconds);

  // A container's health check does not see the broker's flags, so it tries both. It sends no secret, and so
  // need not verify the certificate.
  std::string status = ask_readiness(BIO_new(BIO_s_connect()), address);
  if (status.empty()) {
    const std::unique_ptr<SSL_CTX, void (*)(SSL_CTX*)> tls(SSL_CTX_new(TLS_client_method()), SSL_CTX_free);
    status = ask_readiness(BIO_new_ssl_connect(tls.get()), address);
  }
  if (status == "200") return absl::OkStatus();
  const std::string where = printable(address.to_string());
  return absl::UnavailableError(
      status == "503" ? fmt::format("the broker at {} is stopping", where)
                      : fmt::format("no broker is ready at {}: start it, or correct --http", where));
}

}  // namespace fairlane::frontend
