#include "server/transport/grpc_server.hpp"

#include <pthread.h>

#include <future>
#include <mutex>
#include <thread>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/synchronization/mutex.h>
#include <fmt/core.h>
#include <grpc/support/log.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <grpcpp/server_posix.h>

#include "server/log.hpp"
#include "server/routing/routers.hpp"
#include "server/runtime/placement/binding.hpp"
#include "server/transport/gate.hpp"
#include "server/transport/grpc_credentials.hpp"
#include "server/transport/grpc_loop.hpp"

namespace fairlane::transport {
namespace {

// How long clients get to read their last responses and hang up.
constexpr std::chrono::milliseconds shutdown_patience{500};
constexpr std::chrono::milliseconds handshake_timeout{20'000};

// One entry of `methods`. It registers as generated code does.
class RawMethod final : public grpc::Service {
 public:
  explicit RawMethod(const char* path) {
    AddMethod(new grpc::internal::RpcServiceMethod(path, grpc::internal::RpcMethod::BIDI_STREAMING, nullptr));
    MarkMethodRaw(0);
  }

  void accept(GrpcStream& stream, grpc::ServerCompletionQueue& queue) {
    RequestAsyncBidiStreaming(0, &stream.context(), &stream.wire(), &queue, &queue, &stream.accepted());
  }
};

void log_from_grpc(gpr_log_func_args* entry) {
  // Its traces and some of its errors show headers.
  const std::string text = absl::AsciiStrToLower(entry->message);
  const bool may_have_token = absl::StrContains(text, "authorization") || absl::StrContains(text, "bearer");
  const char* const line =
      may_have_token ? "a line about an authorization header is left out" : entry->message;
  // Any peer can cause its errors, but the process ends after this one.
  absl::StartsWith(text, "assertion failed") ? log::error("grpc", line) : log::debug("grpc", line);
}

void tune(grpc::ServerBuilder& builder, const config::Settings& settings, const Connections& connections) {
  const auto set = [&](const char* name, std::uint64_t value) {
    builder.AddChannelArgument(name, static_cast<int>(std::min<std::uint64_t>(value, INT_MAX)));
  };
  // The calls check these, so that a refusal is counted, names its limit and comes after earlier
  // confirmations. gRPC would check a request's size only once it has buffered it, too.
  builder.SetMaxReceiveMessageSize(-1);
  set(GRPC_ARG_ENABLE_PER_MESSAGE_DECOMPRESSION, 0);
  set(GRPC_ARG_MAX_METADATA_SIZE, 4 * settings.max_header_bytes);
  // The last resort, for what the sweeps of the connections miss: gRPC then cancels streams at random.
  builder.SetResourceQuota(grpc::ResourceQuota().Resize(connections.ceiling_bytes()));
  // A stream that is not being read buffers its window, which gRPC would otherwise grow to many megabytes.
  // The price: a connection's window is 64 KiB plus the rest of each request that is being read.
  set(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  set(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, stream_window_bytes);
  // A request then arrives in a few large slices, and not in one for each 16 KiB.
  set(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, 1 << 20);
  set(GRPC_ARG_ENABLE_CHANNELZ, 0);

  set(GRPC_ARG_KEEPALIVE_TIME_MS, settings.keepalive_interval.count());
  set(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, settings.keepalive_timeout.count());
  set(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  set(GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, handshake_timeout.count());
  // Both sides may ping between calls too.
  set(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  // Answering every ping is cheaper than punishing: gRPC nests an error for each ping too many, and a few
  // thousand in one read take hundreds of megabytes.
  set(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
}

// Commands gather in the port for as long as more events are ready.
bool next_event(grpc::CompletionQueue& queue, runtime::Port& port, GrpcLoop* loop, void*& tag, bool& ok) {
  if (loop != nullptr) loop->run_tasks();
  if (port.holding() && !port.overdue() &&
      queue.AsyncNext(&tag, &ok, gpr_inf_past(GPR_CLOCK_MONOTONIC)) == grpc::CompletionQueue::GOT_EVENT)
    return true;
  port.release();
  // A shard's turn gives the loop tasks, and those have commands for the shards.
  while (loop != nullptr && loop->run_tasks()) port.release();
  return queue.Next(&tag, &ok);
}

class Server final : public GrpcServer {
 public:
  Server(runtime::Broker& broker, CallRegistry& registry, cluster::Cluster* cluster)
      : broker_(broker), registry_(registry), cluster_(cluster) {}

  absl::Status listen(const std::vector<runtime::Place>& places,
                      std::shared_ptr<const access::TlsFiles> tls) {
    const config::Settings& settings = broker_.settings();
    auto gate = Gate::listen(settings, registry_);
    if (!gate.ok()) return gate.status();
    gate_ = *std::move(gate);

    gpr_set_log_function(log_from_grpc);
    // Debian's Abseil looks for deadlocks by default, under a global lock, each time gRPC takes a mutex.
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
    grpc::ServerBuilder builder;
    tune(builder, settings, registry_.connections);
    if (tls) tls_ = std::make_shared<ReloadableTls>(std::move(tls), settings);
    acceptor_ = builder.experimental().AddExternalConnectionAcceptor(
        grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD,
        tls_ ? tls_ : grpc::InsecureServerCredentials());
    for (const Method& method : methods) {
      builder.RegisterService(methods_.emplace_back(std::make_unique<RawMethod>(method.path)).get());
    }
    for (std::size_t i = 0; i < places.size(); ++i) queues_.push_back(builder.AddCompletionQueue());
    server_ = builder.BuildAndStart();
    if (!server_) return absl::UnavailableError("gRPC did not start; --log-level debug shows why");

    auto gone = std::make_shared<std::promise<void>>();
    streams_gone_ = gone->get_future();
    const std::shared_ptr<void> streams(nullptr, [gone](void*) { gone->set_value(); });
    if (cluster_ != nullptr) {
      for (const auto& queue : queues_)
        loops_.push_back(std::make_shared<GrpcLoop>(settings, *queue, streams));
      routers_ = std::make_shared<routing::Routers>(
          *cluster_, std::vector<routing::LoopRef>(loops_.begin(), loops_.end()));
      broker_.set_forwarder(routers_);
    }
    for (std::size_t i = 0; i < places.size(); ++i) {
      threads_.emplace_back(&Server::serve, this, i, places[i], streams);
    }
    return absl::OkStatus();
  }

  void open() override {
    gate_->open([this](int listener, int connection, Gate::Family family) {
      // The acceptor would name it after its peer, which has no name.
      if (family == Gate::Family::unix_domain)
        return grpc::AddInsecureChannelFromFd(server_.get(), connection);
      grpc::experimental::ExternalConnectionAcceptor::NewConnectionParameters accepted{listener, connection};
      acceptor_->HandleNewConnection(&accepted);
    });
  }

  ~Server() override {
    gate_.reset();
    if (server_) {
      registry_.shut_down();
      runtime::Port port(broker_);
      for (const runtime::QueueRef& queue : broker_.list("", SIZE_MAX))
        port.close(queue, core::shutting_down(), [] {});
      server_->Shutdown(std::chrono::system_clock::now() + shutdown_patience);
      broker_.set_forwarder(nullptr);
      if (routers_) routers_->stop();
      streams_gone_.wait();
    }
    for (const auto& queue : queues_) queue->Shutdown();
    for (std::thread& thread : threads_) thread.join();
    server_.reset();
  }

  void serve_dialer(GrpcDialer& dialer) override { dialer.complete_on(*queues_.front()); }
  config::Address address() const override { return gate_->address(); }
  void replace_tls(std::shared_ptr<const access::TlsFiles> tls) override { tls_->replace(std::move(tls)); }
  void describe(metrics::ClusterInfo& info) const override { routers_->describe(info); }

 private:
  void serve(std::size_t index, const runtime::Place& place, std::shared_ptr<void> streams) {
    pthread_setname_np(pthread_self(), "fl-transport");
    const auto binding =
        broker_.settings().pin ? runtime::bind_this_thread(place) : runtime::leave_this_thread_unbound();
    log::info("thread_placed", fmt::format("transport thread {} on node {}: {}", index, place.numa_node,
                                           runtime::describe(binding)));

    grpc::ServerCompletionQueue& queue = *queues_[index];
    Worker worker(broker_, registry_, place.numa_node);
    GrpcLoop* const loop = routers_ ? loops_[index].get() : nullptr;
    if (loop != nullptr) loop->enter();
    const std::unique_ptr<Reception> reception = routers_ ? routers_->attach(index, worker) : nullptr;
    RequestBuffer buffer(broker_.settings().max_request_bytes);
    const std::weak_ptr<void> more_streams = streams;
    const auto accept = [&](std::size_t method) {
      methods_[method]->accept(*new GrpcStream(method, queue, more_streams.lock()), queue);
    };
    for (std::size_t method = 0; method < methods.size(); ++method) accept(method);
    streams.reset();

    void* tag = nullptr;
    for (bool ok = false; next_event(queue, worker.port, loop, tag, ok);) {
      if (!static_cast<CompletionTag*>(tag)->of_stream) {
        static_cast<Completion*>(static_cast<CompletionTag*>(tag))->complete(ok);
        continue;
      }
      auto& operation = *static_cast<GrpcStream::Operation*>(tag);
      if (operation.kind != GrpcStream::Kind::accepted) {
        GrpcStream::complete(operation, ok, buffer);
        continue;
      }
      std::unique_ptr<GrpcStream> stream(&operation.stream);
      if (!ok) continue;
      accept(stream->method());
      GrpcStream::start(std::move(stream), worker, reception.get());
    }
  }

  runtime::Broker& broker_;
  CallRegistry& registry_;
  cluster::Cluster* const cluster_;
  std::unique_ptr<Gate> gate_;
  std::shared_ptr<ReloadableTls> tls_;
  std::unique_ptr<grpc::experimental::ExternalConnectionAcceptor> acceptor_;
  std::vector<std::unique_ptr<RawMethod>> methods_;
  std::vector<std::unique_ptr<grpc::ServerCompletionQueue>> queues_;
  std::unique_ptr<grpc::Server> server_;
  // In a cluster.
  std::vector<std::shared_ptr<GrpcLoop>> loops_;
  std::shared_ptr<routing::Routers> routers_;
  std::future<void> streams_gone_;
  std::vector<std::thread> threads_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcServer>> GrpcServer::start(runtime::Broker& broker, CallRegistry& registry,
                                                              const std::vector<runtime::Place>& places,
                                                              std::shared_ptr<const access::TlsFiles> tls,
                                                              cluster::Cluster* cluster) {
  auto server = std::make_unique<Server>(broker, registry, cluster);
  if (absl::Status status = server->listen(places, std::move(tls)); !status.ok()) return status;
  return server;
}

}  // namespace fairlane::transport
