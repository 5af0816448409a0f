// For the files that drive gRPC.
#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include <grpcpp/completion_queue.h>

namespace fairlane::frontend {

// A thread that reads gRPC's sockets on request, for when no transport thread does.
//
// gRPC 1.51 has one epoll set for the process, and whichever thread waits on it gets every socket's events.
// This thread never waits there: it handles events that are ready, and only while no other thread is polling.
// So it takes nothing from a transport thread that is free.
class BackupPoller {
 public:
  BackupPoller() = default;
  BackupPoller(const BackupPoller&) = delete;
  BackupPoller& operator=(const BackupPoller&) = delete;

  // Asks for a bounded number of polls, and returns at once. For any thread.
  void request();

 private:
  void run(const std::stop_token& stop);

  // Nothing completes on it. Asking it for an event is what makes gRPC poll.
  grpc::CompletionQueue queue_;
  std::mutex mutex_;
  std::condition_variable_any changed_;
  bool requested_ = false;
  std::jthread thread_{[this](const std::stop_token& stop) { run(stop); }};
};

}  // namespace fairlane::frontend
