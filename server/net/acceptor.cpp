#include "server/net/acceptor.hpp"

#include <netinet/tcp.h>
#include <pthread.h>

#include <list>
#include <optional>
#include <set>
#include <system_error>
#include <thread>

#include <fmt/core.h>
#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/ip/v6_only.hpp>
#include <boost/asio/steady_timer.hpp>

#include "common/text.hpp"
#include "server/logging/log.hpp"
#include "server/net/connection_monitor.hpp"
#include "server/net/peer_name.hpp"
#include "server/net/socket_file.hpp"

namespace fairlane::net {
namespace {

namespace asio = boost::asio;
using asio::ip::tcp;
using boost::system::error_code;
using namespace std::chrono_literals;

constexpr auto accept_retry = 100ms;
// A Unix socket's buffer does not grow by itself, and by default holds a fifth of a response.
constexpr int unix_buffer_bytes = 1 << 20;

// Formats the address as gRPC does in the name of a peer.
std::string host_of(const asio::ip::address& address) {
  if (address.is_v4()) return address.to_string();
  const asio::ip::address_v6 v6 = address.to_v6();
  if (v6.is_v4_mapped()) return asio::ip::make_address_v4(asio::ip::v4_mapped, v6).to_string();
  const std::string plain = asio::ip::address_v6(v6.to_bytes()).to_string();
  return v6.scope_id() == 0 ? plain : fmt::format("{}%{}", plain, v6.scope_id());
}

class SocketAcceptor final : public Acceptor {
 public:
  SocketAcceptor(const config::Settings& settings, Connections& connections, std::function<void()> end_calls)
      : settings_(settings),
        connections_(connections),
        address_(settings.listen),
        monitor_(connections, std::move(end_calls)) {}

  ~SocketAcceptor() override { stop_listening(); }

  void stop_listening() override {
    context_.stop();
    if (thread_.joinable()) thread_.join();
    socket_file_.reset();
    listeners_.clear();
  }

  // A host name may resolve to addresses that are not available, such as ::1 without IPv6. Those are skipped,
  // but an address that is in use is an error.
  error_code bind() {
    error_code error;
    std::set<asio::ip::address> addresses;
    for (const auto& entry :
         tcp::resolver(context_).resolve(address_.host, "0", tcp::resolver::passive, error))
      addresses.insert(entry.endpoint().address());
    for (const asio::ip::address& address : addresses) {
      error = bind({address, address_.port});
      if (error == asio::error::address_in_use) return error;
    }
    return listeners_.empty() ? error : error_code();
  }

  absl::Status bind_unix_socket() try {
    Acceptor acceptor(context_, asio::generic::stream_protocol(AF_UNIX, 0));
    auto file = SocketFile::bind(acceptor.native_handle(), settings_.unix_socket);
    if (!file.ok()) return file.status();
    socket_file_ = *std::move(file);
    acceptor.listen();
    acceptor.non_blocking(true);
    listeners_.push_back({std::move(acceptor), asio::steady_timer(context_), Family::unix_domain});
    return absl::OkStatus();
  } catch (const boost::system::system_error& failure) {
    return absl::UnavailableError(fmt::format("cannot listen for gRPC on {}: {}",
                                              printable(settings_.unix_socket), failure.code().message()));
  }

  config::Address address() const override { return address_; }

  void open(HandOver hand_over) override {
    hand_over_ = std::move(hand_over);
    for (Listener& listener : listeners_) await_connection(listener);
    thread_ = std::thread([this] {
      pthread_setname_np(pthread_self(), "fl-accept");
      context_.run();
    });
  }

 private:
  using Acceptor = asio::basic_socket_acceptor<asio::generic::stream_protocol>;

  struct Listener {
    Acceptor acceptor;
    asio::steady_timer pause;
    Family family;
  };

  error_code bind(const tcp::endpoint& endpoint) {
    try {
      tcp::acceptor acceptor(context_, endpoint.protocol());
      acceptor.set_option(tcp::acceptor::reuse_address(true));
      if (endpoint.address().is_v6()) acceptor.set_option(asio::ip::v6_only(false));
      acceptor.bind(endpoint);
      acceptor.listen();
      acceptor.non_blocking(true);
      address_.port = acceptor.local_endpoint().port();
      listeners_.push_back({std::move(acceptor), asio::steady_timer(context_), Family::tcp});
      return {};
    } catch (const boost::system::system_error& failure) {
      return failure.code();
    }
  }

  // Accepts one connection at a time, so that a burst at one listener does not delay the others.
  void await_connection(Listener& listener) {
    listener.acceptor.async_wait(tcp::acceptor::wait_read, [this, &listener](error_code) {
      if (accept(listener.acceptor.native_handle(), listener.family)) return await_connection(listener);
      listener.pause.expires_after(accept_retry);
      listener.pause.async_wait([this, &listener](error_code) { await_connection(listener); });
    });
  }

  // Returns false if the caller should wait before it tries again.
  bool accept(int listener, Family family) {
    tcp::endpoint peer;
    auto size = static_cast<socklen_t>(peer.capacity());
    const int socket = accept4(listener, peer.data(), &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (socket < 0) {
      if (errno == EAGAIN || errno == EINTR || errno == ECONNABORTED) return true;
      log::warn("accept_failed", std::generic_category().message(errno));
      return false;
    }
    std::optional<PeerNamedByDescriptor> renamed;
    if (family == Family::unix_domain) {
      add_unix(socket);
      // Its peer has no name, and newer releases of gRPC would give the call only that.
      renamed.emplace(socket);
    } else if (!add_tcp(socket, peer)) {
      renamed.emplace(socket);
    }

    hand_over_(listener, socket, family);
    return true;
  }

  void add_unix(int socket) {
    setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &unix_buffer_bytes, sizeof unix_buffer_bytes);
    monitor_.add(connections_.add_unix(socket));
  }

  // Returns false if another connection has the same peer address.
  bool add_tcp(int socket, const tcp::endpoint& peer) {
    const int on = 1;
    setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    // A keepalive ping waits behind data that the peer does not acknowledge, and gRPC's timeout starts only
    // once the ping is sent. So the kernel has to detect such a peer.
    const auto timeout_ms =
        static_cast<unsigned>((settings_.keepalive_interval + settings_.keepalive_timeout).count());
    setsockopt(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &timeout_ms, sizeof timeout_ms);

    const config::Address address{host_of(peer.address()), peer.port()};
    const Connections::Added added = connections_.add(socket, address.host, address.to_string());
    monitor_.add(added.connection);
    return added.unique_address;
  }

  const config::Settings& settings_;
  Connections& connections_;
  config::Address address_;
  HandOver hand_over_;
  asio::io_context context_{1};
  std::list<Listener> listeners_;
  std::unique_ptr<SocketFile> socket_file_;

  ConnectionMonitor monitor_;
  std::thread thread_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Acceptor>> Acceptor::listen(const config::Settings& settings,
                                                           Connections& connections,
                                                           std::function<void()> end_calls) try {
  auto acceptor = std::make_unique<SocketAcceptor>(settings, connections, std::move(end_calls));
  if (const error_code error = acceptor->bind()) {
    return absl::UnavailableError(fmt::format("cannot listen for gRPC on {}: {}",
                                              printable(settings.listen.to_string()), error.message()));
  }
  if (settings.unix_socket.empty()) return acceptor;
  if (absl::Status status = acceptor->bind_unix_socket(); !status.ok()) return status;
  return acceptor;
} catch (const std::system_error& failure) {
  return absl::UnavailableError(fmt::format("cannot monitor connections: {}", failure.code().message()));
}

}  // namespace fairlane::net
