#include "tests/bench/brokers/server_process.hpp"

#include <fmt/format.h>
#include <netinet/in.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <ctime>
#include <fstream>
#include <stdexcept>
#include <system_error>
#include <thread>

namespace fairlane::bench {
namespace {

// Long enough to measure a slow recovery.
constexpr std::chrono::seconds start_patience{120};

int checked(int result, const char* call) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), call);
  return result;
}

// Leaves the child to be reaped, so that its id stays ours.
bool has_ended(pid_t child) {
  siginfo_t info{};
  return waitid(P_PID, child, &info, WEXITED | WNOHANG | WNOWAIT) != 0 || info.si_pid != 0;
}

}  // namespace

std::uint16_t free_port() {
  const int probe = checked(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), "socket");
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  checked(bind(probe, generic, size), "bind");
  checked(getsockname(probe, generic, &size), "getsockname");
  close(probe);
  return ntohs(address.sin_port);
}

Seconds cpu_time_of(pid_t process) {
  clockid_t clock{};
  timespec used{};
  if (clock_getcpuclockid(process, &clock) != 0 || clock_gettime(clock, &used) != 0) {
    throw std::runtime_error(fmt::format("cannot read the CPU time of process {}", process));
  }
  return std::chrono::seconds{used.tv_sec} + std::chrono::nanoseconds{used.tv_nsec};
}

ServerProcess::ServerProcess(const std::vector<std::string>& command, const std::string& ready_text)
    : output_fd_(checked(memfd_create("server-output", MFD_CLOEXEC), "memfd_create")) {
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (const std::string& argument : command) arguments.push_back(const_cast<char*>(argument.c_str()));
  arguments.push_back(nullptr);

  pid_ = checked(fork(), "fork");
  if (pid_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    dup2(output_fd_, STDOUT_FILENO);
    dup2(output_fd_, STDERR_FILENO);
    execvp(arguments[0], arguments.data());
    std::perror(arguments[0]);
    _exit(127);
  }

  const auto deadline = std::chrono::steady_clock::now() + start_patience;
  const auto ready = [&] {
    const std::string text = output();
    return text.find('\n', text.find(ready_text)) != std::string::npos;
  };
  while (!ready()) {
    if (has_ended(pid_) || std::chrono::steady_clock::now() > deadline) {
      const std::string text = output();
      stop();
      throw std::runtime_error(fmt::format("{} did not start:\n{}", command[0], text));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds{2});
  }
}

ServerProcess::~ServerProcess() { stop(); }

void ServerProcess::stop() {
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
  close(output_fd_);
}

void ServerProcess::suspend() const { kill(pid_, SIGSTOP); }

void ServerProcess::resume() const { kill(pid_, SIGCONT); }

std::string ServerProcess::output() const {
  std::string text;
  std::array<char, 4096> buffer{};
  while (true) {
    const ssize_t size = pread(output_fd_, buffer.data(), buffer.size(), static_cast<off_t>(text.size()));
    if (size <= 0) return text;
    text.append(buffer.data(), size);
  }
}

std::uint64_t ServerProcess::memory_figure(const std::string& label) const {
  std::ifstream status{fmt::format("/proc/{}/status", pid_)};
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(label)) return 1024 * std::stoull(line.substr(label.size()));
  }
  throw std::runtime_error(fmt::format("cannot read the memory use of process {}", pid_));
}

}  // namespace fairlane::bench
