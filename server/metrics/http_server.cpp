#include "server/metrics/http_server.hpp"

#include <list>
#include <optional>
#include <utility>

#include <fmt/core.h>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>

#include "common/text.hpp"

namespace fairlane::metrics {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;
using Scrape = std::function<std::string()>;

// Each connection may hold a whole scrape. One more makes the oldest give way, so that idle connections
// cannot lock a scraper out.
constexpr std::size_t max_connections = 32;
constexpr std::chrono::seconds connection_timeout{30};
constexpr std::chrono::milliseconds accept_retry{100};

// One request and its response.
class Exchange : public std::enable_shared_from_this<Exchange> {
 public:
  Exchange(tcp::socket socket, Scrape scrape)
      : socket_(std::move(socket)),
        timeout_(socket_.get_executor(), connection_timeout),
        scrape_(std::move(scrape)) {}

  void start() {
    timeout_.async_wait([weak = weak_from_this()](error_code) {
      if (const auto self = weak.lock()) self->close();
    });
    http::async_read(socket_, buffer_, request_, [self = shared_from_this()](error_code error, std::size_t) {
      if (error != http::error::end_of_stream && self->socket_.is_open()) self->respond(!error);
    });
  }

  void close() {
    error_code ignored;
    socket_.close(ignored);
  }

 private:
  void respond(bool understood) {
    const auto path = request_.target().substr(0, request_.target().find('?'));
    const bool head = request_.method() == http::verb::head;
    response_.set(http::field::content_type, "text/plain; version=0.0.4; charset=utf-8");
    if (!understood) {
      fail(http::status::bad_request,
           "expected an HTTP/1 request without a body; gRPC is on the other port\n");
    } else if (path != "/metrics") {
      fail(http::status::not_found, "not found: the metrics are at /metrics\n");
    } else if (request_.method() != http::verb::get && !head) {
      response_.set(http::field::allow, "GET, HEAD");
      fail(http::status::method_not_allowed, "use GET\n");
    } else {
      response_.body() = scrape_();
    }
    response_.keep_alive(false);
    response_.prepare_payload();
    if (head) response_.body().clear();
    http::async_write(socket_, response_, [self = shared_from_this()](error_code, std::size_t) {});
  }

  void fail(http::status status, const char* explanation) {
    response_.result(status);
    response_.body() = explanation;
  }

  tcp::socket socket_;
  asio::steady_timer timeout_;
  Scrape scrape_;
  boost::beast::flat_buffer buffer_;
  http::request<http::empty_body> request_;
  http::response<http::string_body> response_;
};

class Listener : public std::enable_shared_from_this<Listener> {
 public:
  Listener(tcp::acceptor acceptor, Scrape scrape)
      : acceptor_(std::move(acceptor)), pause_(acceptor_.get_executor()), scrape_(std::move(scrape)) {}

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
    exchanges_.remove_if([](const auto& exchange) { return exchange.expired(); });
    if (exchanges_.size() == max_connections) {
      exchanges_.front().lock()->close();
      exchanges_.pop_front();
    }
    const auto exchange = std::make_shared<Exchange>(std::move(socket), scrape_);
    exchanges_.push_back(exchange);
    exchange->start();
  }

  tcp::acceptor acceptor_;
  asio::steady_timer pause_;
  Scrape scrape_;
  std::list<std::weak_ptr<Exchange>> exchanges_;
};

}  // namespace

absl::StatusOr<config::Address> serve_http(asio::io_context& context, config::Address address,
                                           Scrape scrape) {
  try {
    const auto found =
        tcp::resolver(context).resolve(address.host, std::to_string(address.port), tcp::resolver::passive);
    tcp::acceptor acceptor(context, found.begin()->endpoint());
    address.port = acceptor.local_endpoint().port();
    std::make_shared<Listener>(std::move(acceptor), std::move(scrape))->accept();
    return address;
  } catch (const boost::system::system_error& error) {
    return absl::UnavailableError(fmt::format("cannot listen for HTTP on {}: {}",
                                              printable(address.to_string()), error.code().message()));
  }
}

}  // namespace fairlane::metrics
