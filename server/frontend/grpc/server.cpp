#include "server/frontend/grpc/server.hpp"

#include <fmt/core.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <grpcpp/server_posix.h>

#include "common/compat/channel_arguments.hpp"
#include "server/frontend/grpc/credentials.hpp"
#include "server/frontend/grpc/library_setup.hpp"
#include "server/net/acceptor.hpp"

namespace fairlane::frontend {
namespace {

constexpr std::chrono::milliseconds handshake_timeout{20'000};

void tune(grpc::ServerBuilder& builder, const config::Settings& settings,
          const net::Connections& connections) {
  const auto set = [&](const char* name, std::uint64_t value) {
    builder.AddChannelArgument(name, static_cast<int>(std::min<std::uint64_t>(value, INT_MAX)));
  };
  // The calls check these, so that a refusal is counted, names its limit and comes after earlier
  // confirmations. gRPC would check a request's size only once it has buffered it, too.
  builder.SetMaxReceiveMessageSize(-1);
  set(GRPC_ARG_ENABLE_PER_MESSAGE_DECOMPRESSION, 0);
  set(GRPC_ARG_MAX_METADATA_SIZE, 4 * settings.max_header_bytes);
  set(compat::absolute_max_metadata_size, 4 * settings.max_header_bytes);
  // A burst of calls waits for a transport thread, which then applies the broker's own limits.
  set(compat::max_pending_calls, INT_MAX);
  set(compat::max_pending_calls_hard_limit, INT_MAX);
  set(compat::max_pending_call_seconds, INT_MAX);
  // The last resort, for what the monitoring of the connections misses: gRPC then cancels streams at random.
  builder.SetResourceQuota(grpc::ResourceQuota().Resize(connections.ceiling_bytes()));
  // A stream that is not being read buffers its window, which gRPC would otherwise grow to many megabytes.
  // The price: a connection's window is 64 KiB plus the rest of each request that is being read.
  set(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  set(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, net::stream_window_bytes);
  // A request then arrives in a few large slices, and not in one for each 16 KiB.
  set(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, 1 << 20);
  set(GRPC_ARG_ENABLE_CHANNELZ, 0);

  set(GRPC_ARG_KEEPALIVE_TIME_MS, settings.keepalive_interval.count());
  set(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, settings.keepalive_timeout.count());
  set(compat::ping_timeout_ms, settings.keepalive_timeout.count());
  set(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  set(GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, handshake_timeout.count());
  // Both sides may ping between calls too.
  set(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  // Answering every ping is cheaper than punishing: gRPC nests an error for each ping too many, and a few
  // thousand in one read take hundreds of megabytes.
  set(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
}

class Server final : public GrpcServer {
 public:
  Server(const config::Settings& settings, CallRegistry& registry, TransportThreads& threads)
      : settings_(settings), registry_(registry), threads_(threads) {}

  absl::Status listen(std::shared_ptr<const access::TlsFiles> tls) {
    auto acceptor =
        net::Acceptor::listen(settings_, registry_.connections, [this] { registry_.review_calls(); });
    if (!acceptor.ok()) return acceptor.status();
    acceptor_ = *std::move(acceptor);

    set_up_grpc_library();
    grpc::ServerBuilder builder;
    tune(builder, settings_, registry_.connections);
    if (tls) tls_ = std::make_shared<ReloadableTls>(std::move(tls), settings_);
    grpc_acceptor_ = builder.experimental().AddExternalConnectionAcceptor(
        grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD,
        tls_ ? tls_ : grpc::InsecureServerCredentials());
    threads_.add_to(builder);
    server_ = builder.BuildAndStart();
    if (!server_) return absl::UnavailableError("gRPC did not start; --log-level debug shows why");

    threads_.start();
    return absl::OkStatus();
  }

  void open() override {
    acceptor_->open([this](int listener, int connection, net::Acceptor::Family family) {
      // gRPC's acceptor would name it after its peer, which has no name.
      if (family == net::Acceptor::Family::unix_domain)
        return grpc::AddInsecureChannelFromFd(server_.get(), connection);
      grpc::experimental::ExternalConnectionAcceptor::NewConnectionParameters accepted{listener, connection};
      grpc_acceptor_->HandleNewConnection(&accepted);
    });
  }

  ~Server() override {
    if (server_) {
      acceptor_->stop_listening();
      threads_.end_calls();
      const model::Time deadline = registry_.connections.prepare_shutdown();
      server_->Shutdown(std::chrono::system_clock::now() + (deadline - std::chrono::steady_clock::now()));
    }
    acceptor_.reset();
    threads_.stop();
    server_.reset();
  }

  config::Address address() const override { return acceptor_->address(); }
  void replace_tls(std::shared_ptr<const access::TlsFiles> tls) override { tls_->replace(std::move(tls)); }

 private:
  const config::Settings& settings_;
  CallRegistry& registry_;
  TransportThreads& threads_;
  std::unique_ptr<net::Acceptor> acceptor_;
  std::shared_ptr<ReloadableTls> tls_;
  std::unique_ptr<grpc::experimental::ExternalConnectionAcceptor> grpc_acceptor_;
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcServer>> GrpcServer::start(const config::Settings& settings,
                                                              CallRegistry& registry,
                                                              TransportThreads& threads,
                                                              std::shared_ptr<const access::TlsFiles> tls) {
  auto server = std::make_unique<Server>(settings, registry, threads);
  if (absl::Status status = server->listen(std::move(tls)); !status.ok()) return status;
  return server;
}

}  // namespace fairlane::frontend
