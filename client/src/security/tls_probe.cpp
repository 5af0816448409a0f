#include "client/src/security/tls_probe.hpp"

#include <fmt/core.h>
#include <netdb.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <optional>

#include "client/src/base/time.hpp"
#include "client/src/security/credentials.hpp"
#include "client/src/security/tls_files.hpp"
#include "common/text.hpp"

namespace fairlane::detail {
namespace {

using namespace std::string_view_literals;

constexpr std::chrono::seconds probe_time{1};
// With an empty SETTINGS frame. Every HTTP/2 server answers it.
constexpr std::string_view http2_preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"sv;

// A TCP connection whose waits all end at one deadline.
class ProbeSocket {
 public:
  ProbeSocket(const addrinfo& address, Time deadline)
      : fd_(socket(address.ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)), deadline_(deadline) {
    if (fd_ < 0 || (connect(fd_, address.ai_addr, address.ai_addrlen) != 0 && errno != EINPROGRESS)) return;
    int error = 0;
    socklen_t size = sizeof error;
    connected_ = wait_for(POLLOUT) && getsockopt(fd_, SOL_SOCKET, SO_ERROR, &error, &size) == 0 && error == 0;
  }
  ~ProbeSocket() {
    if (fd_ >= 0) close(fd_);
  }
  ProbeSocket(const ProbeSocket&) = delete;
  ProbeSocket& operator=(const ProbeSocket&) = delete;

  bool connected() const { return connected_; }

  // A failure shows in the next receive().
  void send(std::string_view bytes) const {
    while (!bytes.empty() && wait_for(POLLOUT)) {
      const ssize_t sent = ::send(fd_, bytes.data(), bytes.size(), MSG_NOSIGNAL);
      if (sent < 0) return;
      bytes.remove_prefix(static_cast<std::size_t>(sent));
    }
  }

  // Empty when the peer has closed the connection; nothing when the time is up.
  std::optional<std::string> receive() const {
    if (!wait_for(POLLIN)) return std::nullopt;
    std::string bytes(std::size_t{16} << 10, '\0');
    bytes.resize(static_cast<std::size_t>(std::max<ssize_t>(recv(fd_, bytes.data(), bytes.size(), 0), 0)));
    return bytes;
  }

 private:
  bool wait_for(short events) const {
    for (pollfd watched{.fd = fd_, .events = events}; Clock::now() < deadline_;) {
      const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline_ - Clock::now());
      if (poll(&watched, 1, std::max(static_cast<int>(left.count()), 0)) > 0) return true;
    }
    return false;
  }

  const int fd_;
  const Time deadline_;
  bool connected_ = false;
};

// An alert or a handshake message, and then the first byte of a version.
bool is_tls_record(std::string_view bytes) {
  return (bytes.starts_with('\x15') || bytes.starts_with('\x16')) && (bytes.size() == 1 || bytes[1] == '\3');
}

struct Handshake {
  enum class Outcome { unreachable, timed_out, closed_in_silence, not_tls, rejected, accepted };
  Outcome outcome = Outcome::unreachable;
  long verdict_on_server = X509_V_OK;
  bool certificate_requested = false;
  // OpenSSL's words, if it has any.
  std::string reason;
};

// Under TLS 1.3 a client finishes its handshake before the server has judged it, so only an answer in HTTP/2
// shows acceptance. OpenSSL gets buffers in place of the socket, on which its writes could raise SIGPIPE.
Handshake shake_hands(const ProbeSocket& peer, SSL_CTX& context, const std::string& name) {
  using enum Handshake::Outcome;
  Handshake result;
  const std::unique_ptr<SSL, decltype(&SSL_free)> session(SSL_new(&context), SSL_free);
  SSL* const ssl = session.get();
  if (!peer.connected() || ssl == nullptr) return result;
  SSL_set_bio(ssl, BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
  SSL_set_connect_state(ssl);
  SSL_set_verify(ssl, SSL_VERIFY_PEER, nullptr);
  if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), name.c_str()) != 1) {
    SSL_set1_host(ssl, name.c_str());
    SSL_set_tlsext_host_name(ssl, name.c_str());
  }
  constexpr std::array<unsigned char, 3> http2{2, 'h', '2'};
  SSL_set_alpn_protos(ssl, http2.data(), http2.size());
  const auto note_request = [](SSL*, void* requested) { return int{*static_cast<bool*>(requested) = true}; };
  SSL_set_cert_cb(ssl, note_request, &result.certificate_requested);

  for (bool heard = false, greeted = false; result.outcome == unreachable;) {
    ERR_clear_error();
    int done = greeted ? 1 : SSL_write(ssl, http2_preface.data(), http2_preface.size());
    greeted = done > 0;
    if (char first = 0; greeted) done = SSL_read(ssl, &first, 1);
    if (done > 0 || SSL_get_error(ssl, done) != SSL_ERROR_WANT_READ) {
      result.outcome = done > 0 ? accepted : rejected;
      if (const char* reason = ERR_reason_error_string(ERR_peek_error())) result.reason = reason;
      break;
    }
    std::string out(BIO_ctrl_pending(SSL_get_wbio(ssl)), '\0');
    BIO_read(SSL_get_wbio(ssl), out.data(), static_cast<int>(out.size()));
    peer.send(out);
    const std::optional<std::string> in = peer.receive();
    if (!in) {
      result.outcome = timed_out;
    } else if (in->empty()) {
      result.outcome = heard ? rejected : closed_in_silence;
    } else if (!std::exchange(heard, true) && !is_tls_record(*in)) {
      result.outcome = not_tls;
    } else {
      BIO_write(SSL_get_rbio(ssl), in->data(), static_cast<int>(in->size()));
    }
  }
  result.verdict_on_server = SSL_get_verify_result(ssl);
  ERR_clear_error();
  return result;
}

class Probe {
 public:
  Probe(const ConnectionOptions& options, SSL_CTX& context, const addrinfo& address, Time deadline)
      : options_(options),
        name_(options.tls && !options.tls->server_name.empty() ? options.tls->server_name
                                                               : split_address(options.server).host),
        context_(context),
        address_(address),
        deadline_(deadline) {}

  // Nothing when nobody listens at this address.
  std::optional<Status> run() const {
    using enum Handshake::Outcome;
    const Handshake first = try_tls();
    if (first.outcome == unreachable) return std::nullopt;
    if (!options_.tls) {
      if (first.outcome != accepted && first.outcome != rejected) return Status();
      return mistake("speaks TLS: turn it on (--tls, or --tls-ca FILE for a CA of your own)");
    }
    if (first.verdict_on_server != X509_V_OK) return verification_error(first.verdict_on_server);
    // A connection that closes without data proves nothing: a forwarded port does that while its broker
    // restarts.
    if (first.outcome == not_tls || (first.outcome == closed_in_silence && answers_plaintext())) {
      return mistake("does not speak TLS: check the port, give it a certificate, or connect without TLS");
    }
    // A single failure may come from a broker that was just going down.
    if (first.outcome != rejected || try_tls().outcome != rejected) return Status();
    if (first.certificate_requested) return refusal_of_client();
    return first.reason.empty() ? Status() : mistake("fails the TLS handshake: " + first.reason);
  }

 private:
  Handshake try_tls() const { return shake_hands({address_, deadline_}, context_, name_); }

  bool answers_plaintext() const {
    const ProbeSocket peer(address_, deadline_);
    if (!peer.connected()) return false;
    peer.send(http2_preface);
    const std::string answer = peer.receive().value_or("");
    return !answer.empty() && !is_tls_record(answer);
  }

  Status mistake(std::string_view what) const {
    return {Code::unauthenticated, fmt::format("the broker at {} {}", options_.server, what)};
  }

  Status verification_error(long verdict) const {
    const char* const reason = X509_verify_cert_error_string(verdict);
    if (verdict == X509_V_ERR_HOSTNAME_MISMATCH || verdict == X509_V_ERR_IP_ADDRESS_MISMATCH) {
      return mistake(
          fmt::format("has a certificate that is not for {}: connect by a name that it has, or say "
                      "which to expect (--tls-server-name)",
                      quote(name_)));
    }
    if (verdict == X509_V_ERR_CERT_HAS_EXPIRED || verdict == X509_V_ERR_CERT_NOT_YET_VALID) {
      return mistake(
          fmt::format("cannot be trusted ({}): renew its certificate or the CA's, or correct this "
                      "machine's clock",
                      reason));
    }
    const std::string& ca_file = options_.tls->ca_file;
    return mistake(
        fmt::format("has a certificate that {} cannot verify ({}): give the CA that signed it "
                    "(--tls-ca)",
                    ca_file.empty() ? "the system's CAs" : quote(ca_file, 400), reason));
  }

  Status refusal_of_client() const {
    const X509* const shown = SSL_CTX_get0_certificate(&context_);
    if (shown == nullptr) {
      return mistake("wants a client certificate: give one and its key (--tls-certificate and --tls-key)");
    }
    const bool expired = X509_cmp_current_time(X509_get0_notAfter(shown)) < 0;
    return mistake(fmt::format("refuses the client certificate {}: {}",
                               quote(options_.tls->certificate_file, 400),
                               expired ? "it has expired, so renew it"
                                       : "use one that a CA in its tls_client_ca has signed for clients"));
  }

  const ConnectionOptions& options_;
  const std::string name_;
  SSL_CTX& context_;
  const addrinfo& address_;
  const Time deadline_;
};

}  // namespace

Status diagnose_tls(const ConnectionOptions& options) {
  if (socket_path(options.server)) return {};
  if (const std::vector<std::string> servers = split_servers(options.server); servers.size() > 1) {
    ConnectionOptions one = options;
    for (const std::string& server : servers) {
      one.server = server;
      if (Status mistake = diagnose_tls(one); !mistake.ok()) return mistake;
    }
    return {};
  }
  std::shared_ptr<SSL_CTX> context;
  if (options.tls) {
    const Result<TlsFiles> files = load_tls_files(*options.tls);
    if (!files.ok()) return files.status();
    context = files->context;
    if (files->authorities.empty()) SSL_CTX_set_default_verify_paths(context.get());
  } else {
    context = {SSL_CTX_new(TLS_client_method()), SSL_CTX_free};
  }
  const HostAndPort server = split_address(options.server);
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (!context || getaddrinfo(server.host.c_str(), server.port.c_str(), &hints, &found) != 0) return {};
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> addresses(found, freeaddrinfo);
  const Time deadline = Clock::now() + probe_time;
  for (const addrinfo* address = found; address != nullptr; address = address->ai_next) {
    if (std::optional<Status> verdict = Probe(options, *context, *address, deadline).run()) return *verdict;
  }
  return {};
}

}  // namespace fairlane::detail
