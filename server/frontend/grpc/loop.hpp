// For the files that drive gRPC.
#pragma once

#include <deque>
#include <memory>
#include <mutex>
#include <thread>
#include <unordered_set>

#include <grpcpp/alarm.h>

#include "server/frontend/grpc/channels.hpp"
#include "server/frontend/grpc/stream.hpp"
#include "server/routing/loop.hpp"

namespace fairlane::frontend {

// A transport thread's completion queue, as the calls of a cluster use it.
class GrpcLoop final : public routing::Loop {
 public:
  // `streams` is kept for as long as anything may be posted to the queue.
  GrpcLoop(const config::Settings& settings, grpc::CompletionQueue& queue, std::shared_ptr<void> streams)
      : queue_(queue), channels_(settings), streams_(std::move(streams)) {}

  void post(Task task) override;
  void after(model::Duration delay, Task task) override;
  routing::LegRef dial(const Destination& destination, const char* path, Headers headers) override;
  void close() override;

  // For its thread: first, and after each event. Returns whether there was any task.
  void enter() { current = this; }
  bool run_tasks();

 private:
  struct Timer {
    grpc::Alarm alarm;
    Completion fired;
  };

  bool closed() const { return streams_.use_count() == 0; }

  static thread_local GrpcLoop* current;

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
