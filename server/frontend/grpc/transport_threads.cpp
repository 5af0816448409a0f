#include "server/frontend/grpc/transport_threads.hpp"

#include <pthread.h>

#include <future>
#include <thread>

#include <fmt/core.h>
#include <grpcpp/server_builder.h>

#include "server/frontend/grpc/loop.hpp"
#include "server/logging/log.hpp"
#include "server/routing/routers.hpp"
#include "server/runtime/placement/binding.hpp"

namespace fairlane::frontend {
namespace {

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

// Commands gather in the port for as long as more events are ready.
bool next_event(grpc::CompletionQueue& queue, runtime::CommandSender& port, GrpcLoop* loop, void*& tag,
                bool& ok) {
  if (loop != nullptr) loop->run_tasks();
  if (port.holding() && !port.overdue() &&
      queue.AsyncNext(&tag, &ok, gpr_inf_past(GPR_CLOCK_MONOTONIC)) == grpc::CompletionQueue::GOT_EVENT)
    return true;
  port.release();
  // A shard's turn gives the loop tasks, and those have commands for the shards.
  while (loop != nullptr && loop->run_tasks()) port.release();
  return queue.Next(&tag, &ok);
}

class Threads final : public TransportThreads {
 public:
  Threads(runtime::Broker& broker, CallRegistry& registry, std::vector<runtime::Place> places,
          cluster::Cluster* cluster)
      : broker_(broker), registry_(registry), places_(std::move(places)), cluster_(cluster) {}

  void add_to(grpc::ServerBuilder& builder) override {
    for (const Method& method : methods)
      builder.RegisterService(methods_.emplace_back(std::make_unique<RawMethod>(method.path)).get());
    for (std::size_t i = 0; i < places_.size(); ++i) queues_.push_back(builder.AddCompletionQueue());
  }

  void start() override {
    auto gone = std::make_shared<std::promise<void>>();
    streams_gone_ = gone->get_future();
    const std::shared_ptr<void> streams(nullptr, [gone](void*) { gone->set_value(); });
    if (cluster_ != nullptr) {
      for (const auto& queue : queues_)
        loops_.push_back(std::make_shared<GrpcLoop>(broker_.settings(), *queue, streams));
      routers_ = std::make_shared<routing::Routers>(
          *cluster_, std::vector<routing::LoopRef>(loops_.begin(), loops_.end()));
      broker_.set_forwarder(routers_);
    }
    for (std::size_t i = 0; i < places_.size(); ++i) {
      threads_.emplace_back(&Threads::serve, this, i, places_[i], streams);
    }
  }

  void end_calls() override {
    registry_.shut_down();
    runtime::CommandSender port(broker_);
    for (const runtime::QueueRef& queue : broker_.list("", SIZE_MAX))
      port.close(queue, model::shutting_down(), [] {});
  }

  void stop() override {
    broker_.set_forwarder(nullptr);
    if (routers_) routers_->stop();
    if (streams_gone_.valid()) streams_gone_.wait();
    for (const auto& queue : queues_) queue->Shutdown();
    for (std::thread& thread : threads_) thread.join();
  }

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
  const std::vector<runtime::Place> places_;
  cluster::Cluster* const cluster_;
  std::vector<std::unique_ptr<RawMethod>> methods_;
  std::vector<std::unique_ptr<grpc::ServerCompletionQueue>> queues_;
  // In a cluster.
  std::vector<std::shared_ptr<GrpcLoop>> loops_;
  std::shared_ptr<routing::Routers> routers_;
  std::future<void> streams_gone_;
  std::vector<std::thread> threads_;
};

}  // namespace

std::unique_ptr<TransportThreads> TransportThreads::create(runtime::Broker& broker, CallRegistry& registry,
                                                           std::vector<runtime::Place> places,
                                                           cluster::Cluster* cluster) {
  return std::make_unique<Threads>(broker, registry, std::move(places), cluster);
}

}  // namespace fairlane::frontend
