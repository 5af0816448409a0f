#include "server/transport/grpc_server.hpp"

#include <pthread.h>

#include <future>
#include <mutex>
#include <thread>

#include <absl/synchronization/mutex.h>
#include <fmt/core.h>
#include <grpc/support/log.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include "common/text.hpp"
#include "server/log.hpp"
#include "server/runtime/placement/binding.hpp"
#include "server/transport/grpc_stream.hpp"
#include "server/transport/listen_check.hpp"

namespace fairlane::transport {
namespace {

// How long clients get to read their last responses and hang up.
constexpr std::chrono::milliseconds shutdown_patience{500};

// One entry of `methods`. It registers as generated code does, so reflection lists its service.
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
  log::debug(fmt::format("gRPC: {}", printable(entry->message)));
}

void tune(grpc::ServerBuilder& builder, const config::Settings& settings) {
  // With the default, a second broker would silently share the port.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.SetMaxReceiveMessageSize(
      static_cast<int>(std::min<std::uint64_t>(settings.max_request_bytes, INT_MAX)));
  // A request then arrives in a few large slices, and not in one for each 16 KiB.
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, 1 << 20);
  // Clients may ping as often as once a second, also between calls.
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, 900);
  // Reflection is the only synchronous service.
  builder.SetSyncServerOption(grpc::ServerBuilder::NUM_CQS, 1);
  builder.SetSyncServerOption(grpc::ServerBuilder::MAX_POLLERS, 1);
}

class Server final : public GrpcServer {
 public:
  Server(runtime::Broker& broker, CallRegistry& registry) : broker_(broker), registry_(registry) {}

  absl::Status listen(const std::vector<runtime::Place>& places) {
    address_ = broker_.settings().listen;
    if (absl::Status free = check_can_listen(address_); !free.ok()) return free;

    gpr_set_log_function(log_from_grpc);
    // Debian's Abseil looks for deadlocks by default, under a global lock, each time gRPC takes a mutex.
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
    grpc::reflection::InitProtoReflectionServerBuilderPlugin();
    grpc::ServerBuilder builder;
    tune(builder, broker_.settings());
    int port = 0;
    builder.AddListeningPort(address_.to_string(), grpc::InsecureServerCredentials(), &port);
    for (const Method& method : methods) {
      builder.RegisterService(methods_.emplace_back(std::make_unique<RawMethod>(method.path)).get());
    }
    for (std::size_t i = 0; i < places.size(); ++i) queues_.push_back(builder.AddCompletionQueue());
    server_ = builder.BuildAndStart();
    if (!server_) {
      return absl::UnavailableError(
          fmt::format("cannot listen for gRPC on {}", printable(address_.to_string())));
    }
    address_.port = static_cast<std::uint16_t>(port);

    auto gone = std::make_shared<std::promise<void>>();
    streams_gone_ = gone->get_future();
    const std::shared_ptr<void> streams(nullptr, [gone](void*) { gone->set_value(); });
    for (std::size_t i = 0; i < places.size(); ++i) {
      threads_.emplace_back(&Server::serve, this, i, places[i], streams);
    }
    return absl::OkStatus();
  }

  ~Server() override {
    if (server_) {
      registry_.shut_down();
      runtime::Port port(broker_);
      for (const runtime::QueueRef& queue : broker_.list("", SIZE_MAX))
        port.close(queue, core::shutting_down(), [] {});
      server_->Shutdown(std::chrono::system_clock::now() + shutdown_patience);
      streams_gone_.wait();
    }
    for (const auto& queue : queues_) queue->Shutdown();
    for (std::thread& thread : threads_) thread.join();
    server_.reset();
  }

  config::Address address() const override { return address_; }

 private:
  void serve(std::size_t index, const runtime::Place& place, std::shared_ptr<void> streams) {
    pthread_setname_np(pthread_self(), "fl-transport");
    const auto binding =
        broker_.settings().pin ? runtime::bind_this_thread(place) : runtime::leave_this_thread_unbound();
    log::info(fmt::format("transport thread {} on node {}: {}", index, place.numa_node, describe(binding)));

    grpc::ServerCompletionQueue& queue = *queues_[index];
    Worker worker(broker_, registry_);
    RequestBuffer buffer;
    const std::weak_ptr<void> more_streams = streams;
    const auto accept = [&](std::size_t method) {
      methods_[method]->accept(*new GrpcStream(method, queue, more_streams.lock()), queue);
    };
    for (std::size_t method = 0; method < methods.size(); ++method) accept(method);
    streams.reset();

    void* tag = nullptr;
    for (bool ok = false; queue.Next(&tag, &ok);) {
      auto& operation = *static_cast<GrpcStream::Operation*>(tag);
      if (operation.kind != GrpcStream::Kind::accepted) {
        GrpcStream::complete(operation, ok, &buffer);
        continue;
      }
      std::unique_ptr<GrpcStream> stream(&operation.stream);
      if (!ok) continue;
      accept(stream->method());
      GrpcStream::start(std::move(stream), worker);
    }
  }

  runtime::Broker& broker_;
  CallRegistry& registry_;
  config::Address address_;
  std::vector<std::unique_ptr<RawMethod>> methods_;
  std::vector<std::unique_ptr<grpc::ServerCompletionQueue>> queues_;
  std::unique_ptr<grpc::Server> server_;
  std::future<void> streams_gone_;
  std::vector<std::thread> threads_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcServer>> GrpcServer::start(runtime::Broker& broker, CallRegistry& registry,
                                                              const std::vector<runtime::Place>& places) {
  auto server = std::make_unique<Server>(broker, registry);
  if (absl::Status status = server->listen(places); !status.ok()) return status;
  return server;
}

}  // namespace fairlane::transport
