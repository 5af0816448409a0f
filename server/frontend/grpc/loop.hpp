// For the files that drive gRPC.
#pragma once

#include <deque>
#include <memory>
#include <mutex>
#include <unordered_set>

#include <grpcpp/alarm.h>

#include "server/cluster/remote/forwarded_call.hpp"
#include "server/frontend/grpc/channels.hpp"
#include "server/frontend/grpc/stream.hpp"

namespace fairlane::frontend {

// A transport thread's completion queue, as the service and the calls to other brokers use it.
class GrpcLoop final : public service::EventLoop, public cluster::PeerDialer {
 public:
  // `streams` is kept for as long as anything may be posted to the queue.
  GrpcLoop(const config::Settings& settings, grpc::CompletionQueue& queue, std::shared_ptr<void> streams)
      : queue_(queue), channels_(settings), streams_(std::move(streams)) {}

  void post(Task task) override;
  Task after(Duration delay, Task task) override;
  cluster::ForwardedCallRef dial(const Destination& destination, const char* path,
                                 const wire::Metadata& metadata) override;

  // These two are for its thread. The first drops the timers, and from now on what other threads post.
  void close();
  // After each event. Returns whether there was any task.
  bool run_tasks();

 private:
  struct Timer {
    grpc::Alarm alarm;
    Completion fired;
  };

  bool closed() const { return streams_.use_count() == 0; }

  grpc::CompletionQueue& queue_;
  Channels channels_;
  std::deque<Task> tasks_;
  std::unordered_set<Timer*> timers_;

  // Only its thread changes `streams_`.
  std::mutex mutex_;
  std::shared_ptr<void> streams_;
  std::vector<Task> mail_;
  Timer doorbell_;
};

}  // namespace fairlane::frontend
