#include "server/frontend/grpc/backup_poller.hpp"

#include <pthread.h>

namespace fairlane::frontend {
namespace {

// A poll handles one socket at most, and the sockets of clients may be ahead of the one that is wanted.
constexpr int polls_per_request = 128;

}  // namespace

void BackupPoller::request() {
  const std::lock_guard lock(mutex_);
  requested_ = true;
  changed_.notify_one();
}

void BackupPoller::run(const std::stop_token& stop) {
  pthread_setname_np(pthread_self(), "fl-backup-poll");
  std::unique_lock lock(mutex_);
  while (changed_.wait(lock, stop, [this] { return requested_; })) {
    requested_ = false;
    lock.unlock();
    void* tag = nullptr;
    bool ok = false;
    for (int i = 0; i < polls_per_request; ++i)
      queue_.AsyncNext(&tag, &ok, gpr_inf_past(GPR_CLOCK_MONOTONIC));
    lock.lock();
  }
}

}  // namespace fairlane::frontend
