#include "server/frontend/grpc/transport_threads.hpp"

#include <pthread.h>

#include <deque>
#include <future>
#include <thread>

#include <fmt/core.h>
#include <grpcpp/server_builder.h>

#include "server/cluster/remote/remote_host.hpp"
#include "server/frontend/grpc/loop.hpp"
#include "server/logging/log.hpp"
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

constexpr std::chrono::milliseconds time_for_last_forwarded_calls{300};

// Commands gather in the sender for as long as more events are ready.
bool next_event(grpc::CompletionQueue& queue, runtime::CommandSender& sender, GrpcLoop& loop, void*& tag,
                bool& ok) {
  loop.run_tasks();
  if (sender.holding() && !sender.overdue() &&
      queue.AsyncNext(&tag, &ok, gpr_inf_past(GPR_CLOCK_MONOTONIC)) == grpc::CompletionQueue::GOT_EVENT)
    return true;
  sender.release();
  // A shard's cycle gives the loop tasks, and those have commands for the shards.
  while (loop.run_tasks()) sender.release();
  return queue.Next(&tag, &ok);
}

class Threads final : public TransportThreads {
 public:
  Threads(service::Service& service, CallRegistry& registry, std::vector<runtime::Place> places,
          cluster::Cluster* cluster)
      : service_(service), registry_(registry), places_(std::move(places)), cluster_(cluster) {}

  void add_to(grpc::ServerBuilder& builder) override {
    for (const Method& method : methods())
      builder.RegisterService(methods_.emplace_back(std::make_unique<RawMethod>(method.path)).get());
    for (std::size_t i = 0; i < places_.size(); ++i) queues_.push_back(builder.AddCompletionQueue());
  }

  void start() override {
    auto gone = std::make_shared<std::promise<void>>();
    streams_gone_ = gone->get_future();
    const std::shared_ptr<void> streams(nullptr, [gone](void*) { gone->set_value(); });
    for (std::size_t i = 0; i < places_.size(); ++i) {
      Thread& thread = threads_.emplace_back();
      thread.loop = std::make_shared<GrpcLoop>(service_.broker.settings(), *queues_[i], streams);
      if (cluster_ != nullptr) thread.remote.emplace(*cluster_, *thread.loop, *thread.loop);
      service::Worker& worker =
          service_.add_worker(thread.loop, places_[i].numa_node, thread.remote ? &*thread.remote : nullptr);
      thread.thread =
          std::thread(&Threads::serve, this, i, std::ref(*thread.loop), std::ref(worker), streams);
    }
    service_.start();
  }

  void end_calls() override {
    service_.begin_shutdown();
    registry_.shut_down();
    runtime::CommandSender sender(service_.broker);
    for (const runtime::QueueRef& queue : service_.broker.list()) sender.close(queue, shutting_down());
  }

  void stop() override {
    service_.stop();
    const Time deadline = std::chrono::steady_clock::now() + time_for_last_forwarded_calls;
    for (Thread& thread : threads_) {
      const auto close = [&thread] { thread.loop->close(); };
      thread.loop->post(
          [&thread, deadline, close] { thread.remote ? thread.remote->stop(deadline, close) : close(); });
    }
    if (streams_gone_.valid()) streams_gone_.wait();
    for (const auto& queue : queues_) queue->Shutdown();
    for (Thread& thread : threads_) thread.thread.join();
  }

  void describe(metrics::ClusterInfo& info) const override {
    for (const Thread& thread : threads_) {
      info.forwarded_calls += thread.remote->forwarded_calls;
      info.forwarded_requests += thread.remote->forwarded_requests;
    }
  }

 private:
  struct Thread {
    std::shared_ptr<GrpcLoop> loop;
    // In a cluster.
    std::optional<cluster::RemoteHost> remote;
    std::thread thread;
  };

  void serve(std::size_t index, GrpcLoop& loop, service::Worker& worker, std::shared_ptr<void> streams) {
    const runtime::Place& place = places_[index];
    const config::Settings& settings = service_.broker.settings();
    pthread_setname_np(pthread_self(), "fl-transport");
    const auto binding =
        settings.pin ? runtime::bind_this_thread(place) : runtime::leave_this_thread_unbound();
    log::info("thread_placed", fmt::format("transport thread {} on node {}: {}", index, place.numa_node,
                                           runtime::describe(binding)));

    grpc::ServerCompletionQueue& queue = *queues_[index];
    loop.thread.claim();
    ThreadState state(worker, registry_);
    RequestBuffer buffer(settings.max_request_bytes);
    const std::weak_ptr<void> more_streams = streams;
    const auto accept = [&](std::size_t method) {
      methods_[method]->accept(*new GrpcStream(method, more_streams.lock()), queue);
    };
    for (std::size_t method = 0; method < methods_.size(); ++method) accept(method);
    streams.reset();

    void* tag = nullptr;
    for (bool ok = false; next_event(queue, worker.sender, loop, tag, ok);) {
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
      GrpcStream::start(std::move(stream), state, cluster_);
    }
  }

  service::Service& service_;
  CallRegistry& registry_;
  const std::vector<runtime::Place> places_;
  cluster::Cluster* const cluster_;
  std::vector<std::unique_ptr<RawMethod>> methods_;
  std::vector<std::unique_ptr<grpc::ServerCompletionQueue>> queues_;
  std::future<void> streams_gone_;
  std::deque<Thread> threads_;
};

}  // namespace

std::unique_ptr<TransportThreads> TransportThreads::create(service::Service& service, CallRegistry& registry,
                                                           std::vector<runtime::Place> places,
                                                           cluster::Cluster* cluster) {
  return std::make_unique<Threads>(service, registry, std::move(places), cluster);
}

}  // namespace fairlane::frontend
