#include "client/cli/base/signal_watcher.hpp"

#include <pthread.h>

#include <csignal>
#include <utility>

namespace fairlane::cli {
namespace {

sigset_t ending_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  return signals;
}

}  // namespace

void SignalWatcher::block_signals() {
  const sigset_t signals = ending_signals();
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
}

SignalWatcher::SignalWatcher(std::function<void(const SignalWatcher&)> tick)
    : tick_(std::move(tick)), thread_([this] { run(); }) {}

SignalWatcher::~SignalWatcher() {
  done_ = true;
  // The thread has the signal blocked, so this only ends its wait.
  pthread_kill(thread_.native_handle(), SIGINT);
  thread_.join();
}

bool SignalWatcher::signalled_for(std::chrono::milliseconds time) const {
  return signal_ != 0 && std::chrono::steady_clock::now() - signalled_at_ >= time;
}

void SignalWatcher::run() {
  const sigset_t signals = ending_signals();
  constexpr timespec period{.tv_sec = 0, .tv_nsec = 100'000'000};
  for (;;) {
    const int received = sigtimedwait(&signals, nullptr, &period);
    if (done_) return;
    // `timeout` and others signal a process and then its group, which is still one request.
    if (received > 0 && signalled_for(std::chrono::milliseconds(200))) signalled_again_ = true;
    if (received > 0 && signal_ == 0) {
      signalled_at_ = std::chrono::steady_clock::now();
      signal_ = received;
    }
    tick_(*this);
  }
}

}  // namespace fairlane::cli
