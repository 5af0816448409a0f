#include "tests/bench/brokers/forked.hpp"

#include <fmt/core.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <ctime>
#include <stdexcept>
#include <system_error>
#include <thread>

namespace fairlane::bench {

Forked::Forked(const std::function<void()>& job) : pid_(fork()) {
  if (pid_ < 0) throw std::system_error(errno, std::generic_category(), "fork");
  if (pid_ != 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  try {
    job();
  } catch (const std::exception& error) {
    fmt::print(stderr, "bench: {}\n", error.what());
    _exit(1);
  }
  outcome_->ended_at = std::chrono::steady_clock::now();
  outcome_->cpu_time = std::chrono::duration<double>(static_cast<double>(std::clock()) / CLOCKS_PER_SEC);
  _exit(0);
}

Forked::~Forked() {
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

void Forked::await(std::initializer_list<const Forked*> children, std::chrono::duration<double> patience) {
  const auto deadline = std::chrono::steady_clock::now() + patience;
  for (std::size_t ended = 0; ended < children.size();) {
    if (std::chrono::steady_clock::now() > deadline) throw std::runtime_error("the run has stalled");
    std::this_thread::sleep_for(std::chrono::milliseconds{10});
    ended = 0;
    for (const Forked* child : children) {
      // It is left to be reaped, so that its id stays ours.
      siginfo_t info{};
      waitid(P_PID, child->pid_, &info, WEXITED | WNOHANG | WNOWAIT);
      if (info.si_pid == 0) continue;
      if (info.si_code != CLD_EXITED || info.si_status != 0) throw std::runtime_error("a client has failed");
      ++ended;
    }
  }
}

}  // namespace fairlane::bench
