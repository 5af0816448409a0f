#include "server/frontend/http/server.hpp"

#include <list>
#include <optional>
#include <sstream>
#include <utility>

#include <fmt/core.h>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/ssl/stream.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>
#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/write.hpp>
#include <boost/range/adaptor/reversed.hpp>

#include "common/text.hpp"
#include "server/logging/log.hpp"

namespace fairlane::frontend {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;

// At these limits another connection gives way, so that idle ones and those that do not read cannot lock a
// scraper out.
constexpr std::size_t max_connections = 32;
constexpr std::size_t max_unsent_bytes = 32 << 20;
constexpr std::size_t max_request_bytes = 8 << 10;
constexpr std::chrono::seconds connection_timeout{30};
constexpr std::chrono::milliseconds accept_retry{100};
constexpr const char* content_policy =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

struct Site {
  const config::Settings& settings;
  const access::Security& security;
  Sources sources;
};

// One request and its response.
class Exchange : public std::enable_shared_from_this<Exchange> {
 public:
  Exchange(tcp::socket socket, Site site, std::function<void()> make_room)
      : socket_(std::move(socket)),
        timeout_(socket_.get_executor(), connection_timeout),
        site_(std::move(site)),
        make_room_(std::move(make_room)) {}

  void start() {
    timeout_.async_wait([weak = weak_from_this()](error_code) {
      if (const auto self = weak.lock()) self->close();
    });
    if (!site_.settings.http_tls) return read();
    SSL_CTX* const files = site_.security.tls->context.get();
    SSL_CTX_up_ref(files);
    asio::ssl::context context(files);
    tls_.emplace(socket_, context);
    tls_->async_handshake(asio::ssl::stream_base::server, [self = shared_from_this()](error_code error) {
      if (!error) self->read();
    });
  }

  void close() {
    error_code ignored;
    socket_.close(ignored);
  }
  bool open() const { return socket_.is_open(); }
  std::size_t unsent_bytes() const { return body_.size(); }

 private:
  void read() {
    const auto space = asio::buffer(request_) + received_;
    auto then = [self = shared_from_this()](error_code error, std::size_t bytes) {
      if (!error) self->parse(bytes);
    };
    tls_ ? tls_->async_read_some(space, std::move(then)) : socket_.async_read_some(space, std::move(then));
  }

  void parse(std::size_t more) {
    received_ += more;
    http::request_parser<http::empty_body> parser;
    error_code error;
    parser.put(asio::buffer(request_.data(), received_), error);
    if (error == http::error::need_more && received_ < request_.size()) return read();
    if (error || !parser.is_done()) {
      fail(http::status::bad_request,
           "expected an HTTP/1 request of up to 8 KiB without a body; gRPC is on the other port\n");
    } else {
      route(parser.get());
    }
    response_.set(http::field::cache_control, "no-store");
    response_.set("X-Content-Type-Options", "nosniff");
    response_.set("Content-Security-Policy", content_policy);
    response_.keep_alive(false);
    response_.content_length(body_.size());
    if (parser.get().method() == http::verb::head) body_ = std::string();
    write();
  }

  bool authorize(const http::request<http::empty_body>& request) {
    const auto header = request[http::field::authorization];
    const access::GrantRef grant = site_.security.policy->identify(
        {access::digest_of(access::bearer_token({header.data(), header.size()}))});
    if (grant && grant->metrics) return true;
    const std::string why =
        grant ? fmt::format("client {} does not have metrics = true in the access file", quote(grant->client))
              : "this port needs a known token, as `Authorization: Bearer TOKEN`";
    if (!grant) response_.set(http::field::www_authenticate, "Bearer realm=\"fairlane\"");
    fail(grant ? http::status::forbidden : http::status::unauthorized, why + "\n");
    error_code ignored;
    log::warn("http_refused", why, {{"peer", socket_.remote_endpoint(ignored).address().to_string()}});
    return false;
  }

  void route(const http::request<http::empty_body>& request) {
    const auto path = request.target().substr(0, request.target().find('?'));
    const Route* const found = find_route({path.data(), path.size()});
    if (site_.settings.http_auth && (found == nullptr || found->has_data) && !authorize(request)) return;
    if (found == nullptr) {
      fail(http::status::not_found, "not found: the status page is at /, and the metrics are at /metrics\n");
    } else if (request.method() != http::verb::get && request.method() != http::verb::head) {
      response_.set(http::field::allow, "GET, HEAD");
      fail(http::status::method_not_allowed, "use GET\n");
    } else {
      if (found->has_data) make_room_();
      Answer answer = found->answer(site_.sources);
      response_.result(answer.status);
      response_.set(http::field::content_type, found->content_type);
      body_ = std::move(answer.body);
    }
  }

  void fail(http::status status, std::string explanation) {
    response_.result(status);
    response_.set(http::field::content_type, "text/plain; charset=utf-8");
    body_ = std::move(explanation);
  }

  void write() {
    head_ = (std::ostringstream() << response_.base()).str();
    const std::array parts{asio::buffer(head_), asio::buffer(body_)};
    auto then = [self = shared_from_this()](error_code error, std::size_t) {
      self->body_ = std::string();
      if (self->tls_ && !error) self->tls_->async_shutdown([self](error_code) {});
    };
    tls_ ? asio::async_write(*tls_, parts, std::move(then))
         : asio::async_write(socket_, parts, std::move(then));
  }

  tcp::socket socket_;
  std::optional<asio::ssl::stream<tcp::socket&>> tls_;
  asio::steady_timer timeout_;
  const Site site_;
  const std::function<void()> make_room_;
  std::array<char, max_request_bytes> request_{};
  std::size_t received_ = 0;
  http::response<http::empty_body> response_;
  std::string head_;
  std::string body_;
};

class Listener : public std::enable_shared_from_this<Listener> {
 public:
  Listener(tcp::acceptor acceptor, Site site)
      : acceptor_(std::move(acceptor)), pause_(acceptor_.get_executor()), site_(std::move(site)) {}

  void accept() {
    acceptor_.async_accept([self = shared_from_this()](error_code error, tcp::socket socket) {
      if (!error) {
        self->serve(std::move(socket));
        return self->accept();
      }
      // Out of descriptors, most likely: trying again at once would spin.
      self->pause_.expires_after(accept_retry);
      self->pause_.async_wait([self](error_code) { self->accept(); });
    });
  }

 private:
  void serve(tcp::socket socket) {
    exchanges_.remove_if([](const auto& exchange) { return exchange.expired() || !exchange.lock()->open(); });
    if (exchanges_.size() == max_connections) {
      const auto idle = std::find_if(exchanges_.begin(), exchanges_.end(), [](const auto& exchange) {
        return exchange.lock()->unsent_bytes() == 0;
      });
      (idle != exchanges_.end() ? *idle : exchanges_.front()).lock()->close();
    }
    const auto exchange = std::make_shared<Exchange>(
        std::move(socket), site_, [self = shared_from_this()] { self->drop_slow_readers(); });
    exchanges_.push_back(exchange);
    exchange->start();
  }

  // The newest response is always kept, so that two scrapers may overlap.
  void drop_slow_readers() {
    std::size_t newer = 0;
    for (const auto& entry : boost::adaptors::reverse(exchanges_)) {
      const auto exchange = entry.lock();
      if (!exchange || exchange->unsent_bytes() == 0) continue;
      if (newer > 0 && newer + exchange->unsent_bytes() > max_unsent_bytes) exchange->close();
      newer += exchange->unsent_bytes();
    }
  }

  tcp::acceptor acceptor_;
  asio::steady_timer pause_;
  const Site site_;
  std::list<std::weak_ptr<Exchange>> exchanges_;
};

}  // namespace

absl::StatusOr<config::Address> serve_http(asio::io_context& context, const config::Settings& settings,
                                           const access::Security& security, Sources sources) {
  config::Address address = settings.http;
  try {
    const auto found =
        tcp::resolver(context).resolve(address.host, std::to_string(address.port), tcp::resolver::passive);
    tcp::acceptor acceptor(context, found.begin()->endpoint());
    address.port = acceptor.local_endpoint().port();
    std::make_shared<Listener>(std::move(acceptor), Site{settings, security, std::move(sources)})->accept();
    return address;
  } catch (const boost::system::system_error& error) {
    return absl::UnavailableError(fmt::format("cannot listen for HTTP on {}: {}",
                                              printable(address.to_string()), error.code().message()));
  }
}

}  // namespace fairlane::frontend
