#include "client/cli/work/job_supervisor.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstring>
#include <new>
#include <optional>
#include <string_view>

namespace fairlane::cli {

struct JobSupervisor::Shared {
  pid_t command = 0;
  std::optional<Outcome> outcome;
};

// This runs in a fork of a process with threads, so it may neither allocate nor take a lock.
namespace {

constexpr int end_signal = SIGUSR1;
constexpr int worker_died_signal = SIGUSR2;
constexpr unsigned termination_grace_seconds = 2;

// Calls visit(character) for all of a file. False if it cannot be opened.
template <class Visit>
bool for_each_byte(const char* path, Visit visit) {
  const int file = open(path, O_RDONLY | O_CLOEXEC);
  if (file < 0) return false;
  std::array<char, 4096> buffer{};
  for (ssize_t got = 0; (got = read(file, buffer.data(), buffer.size())) > 0;) {
    for (const char byte : std::string_view(buffer.data(), static_cast<std::size_t>(got))) visit(byte);
  }
  close(file);
  return true;
}

// Renames the process, so that killing workers by their name or arguments does not kill the supervisors too.
void take_own_name() {
  constexpr std::string_view name = "job-keeper";
  prctl(PR_SET_NAME, name.data());
  std::size_t size = 0;
  for_each_byte("/proc/self/cmdline", [&](char) { ++size; });
  if (size == 0) return;
  std::memset(program_invocation_name, 0, size);
  name.copy(program_invocation_name, size - 1);
}

// False if the kernel does not list them.
bool kill_children() {
  pid_t child = 0;
  return for_each_byte("/proc/thread-self/children", [&](char byte) {
    if (byte == ' ' && child > 0) kill(child, SIGKILL);
    child = byte == ' ' ? 0 : 10 * child + (byte - '0');
  });
}

class SupervisorLoop {
 public:
  SupervisorLoop(JobSupervisor::Shared& shared, pid_t worker) : shared_(shared), worker_(worker) {}

  void run() {
    sigset_t all;
    sigfillset(&all);
    for (bool ending = false;;) {
      const int signal = sigwaitinfo(&all, nullptr);
      if (signal == worker_died_signal || (signal == SIGALRM && ending)) return kill_all();
      if (signal == end_signal && !ending) {
        ending = true;
        kill(-shared_.command, SIGTERM);
        alarm(termination_grace_seconds);
      }
      // A signal that the command sends to its parent is meant for the worker.
      if ((signal == SIGTERM || signal == SIGINT) && getppid() == worker_) kill(worker_, signal);
      pid_t reaped = 0;
      while ((reaped = reap(-1, WNOHANG)) > 0) {
      }
      // If the command ends by itself, the processes that it leaves in the background are left alone.
      if (reaped < 0 || (shared_.outcome && !ending)) return;
    }
  }

 private:
  pid_t reap(pid_t which, int flags) {
    int status = 0;
    const pid_t reaped = waitpid(which, &status, flags);
    if (reaped == shared_.command) shared_.outcome = JobSupervisor::Outcome{0, status};
    return reaped;
  }

  // This process is a subreaper, so descendants that have left the process group eventually become its
  // children.
  void kill_all() {
    kill(-shared_.command, SIGKILL);
    while (reap(kill_children() ? -1 : -shared_.command, 0) > 0) {
    }
  }

  JobSupervisor::Shared& shared_;
  const pid_t worker_;
};

[[noreturn]] void supervise(const JobSupervisor::Command& command, JobSupervisor::Shared& shared,
                            pid_t worker) {
  // Out of reach of a signal to the worker's process group.
  setsid();
  take_own_name();
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  prctl(PR_SET_PDEATHSIG, worker_died_signal);
  if (getppid() != worker) _exit(0);
  const int error = posix_spawnp(&shared.command, command.words[0], command.actions, command.attributes,
                                 command.words, command.environment);
  if (error == 0) {
    SupervisorLoop(shared, worker).run();
  } else {
    shared.outcome = JobSupervisor::Outcome{error};
  }
  _exit(0);
}

}  // namespace

JobSupervisor::JobSupervisor(const Command& command) {
  void* const memory =
      mmap(nullptr, sizeof(Shared), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) {
    error_ = errno;
    return;
  }
  shared_ = new (memory) Shared;
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  const pid_t worker = getpid();
  // Unlike fork(), it does not run the handlers with which gRPC would tear down its connections.
  pid_ = _Fork();
  if (pid_ == 0) supervise(command, *shared_, worker);
  if (pid_ < 0) error_ = errno;
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

JobSupervisor::~JobSupervisor() {
  if (pid_ > 0) waitpid(pid_, nullptr, 0);
  if (shared_ != nullptr) munmap(shared_, sizeof(Shared));
}

JobSupervisor::Outcome JobSupervisor::wait() const {
  if (error_ != 0) return {error_};
  siginfo_t end{};
  while (waitid(P_PID, static_cast<id_t>(pid_), &end, WEXITED | WNOWAIT) != 0 && errno == EINTR) {
  }
  if (shared_->outcome) return *shared_->outcome;
  // The supervisor itself was killed.
  if (shared_->command > 0) kill(-shared_->command, SIGKILL);
  return {0, W_EXITCODE(0, SIGKILL)};
}

void JobSupervisor::end_command() const {
  if (pid_ > 0) kill(pid_, end_signal);
}

}  // namespace fairlane::cli
