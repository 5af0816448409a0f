#include "client/cli/work/job_runner.hpp"

#include <fmt/core.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <cstring>

#include "common/text.hpp"

namespace fairlane::cli {
namespace {

constexpr std::string_view variable_prefix = "FAIRLANE_MESSAGE_";

std::vector<char*> pointers_to(const std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (const std::string& word : words) pointers.push_back(const_cast<char*>(word.c_str()));
  pointers.push_back(nullptr);
  return pointers;
}

// A variable cannot hold a NUL.
std::string variable(std::string_view name, std::string_view value) {
  const bool fits = value.find('\0') == std::string_view::npos;
  return fmt::format("{}{}={}", variable_prefix, name, fits ? std::string(value) : printable(value));
}

int check_program(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return errno;
  return S_ISREG(status.st_mode) && access(path.c_str(), X_OK) == 0 ? 0 : EACCES;
}

// Leaves the file's offset at its start. Returns an errno, or 0.
int fill(int file, std::string_view bytes) {
  for (std::size_t done = 0; done < bytes.size();) {
    const ssize_t wrote = pwrite(file, bytes.data() + done, bytes.size() - done, static_cast<off_t>(done));
    if (wrote < 0 && errno != EINTR) return errno;
    if (wrote > 0) done += static_cast<std::size_t>(wrote);
  }
  return 0;
}

std::string failure_of(int status) {
  if (WIFEXITED(status)) return status == 0 ? "" : fmt::format("exit status {}", WEXITSTATUS(status));
  const char* const name = sigabbrev_np(WTERMSIG(status));
  return name == nullptr ? fmt::format("killed by signal {}", WTERMSIG(status))
                         : fmt::format("killed by SIG{}", name);
}

}  // namespace

JobRunner::JobRunner(std::vector<std::string> words) : words_(std::move(words)) {
  // If it is inherited as ignored, exit statuses are thrown away.
  std::signal(SIGCHLD, SIG_DFL);
  for (char** entry = environ; *entry != nullptr; ++entry) {
    if (!std::string_view(*entry).starts_with(variable_prefix)) environment_.emplace_back(*entry);
  }
}

int JobRunner::check() const {
  const std::string& program = words_.front();
  if (program.empty() || program.find('/') != std::string::npos) return check_program(program);
  const char* const path = std::getenv("PATH");
  if (path == nullptr) return 0;
  int error = ENOENT;
  const std::string_view folders = path;
  for (std::size_t first = 0; first <= folders.size();) {
    const std::size_t end = std::min(folders.find(':', first), folders.size());
    const std::string_view folder = end == first ? "." : folders.substr(first, end - first);
    const int found = check_program(fmt::format("{}/{}", folder, program));
    if (found == 0) return 0;
    if (found == EACCES) error = found;
    first = end + 1;
  }
  return error;
}

// The input is a file in memory. Unlike a pipe it needs no writer beside the command, which may read as much
// of it as it likes.
JobRunner::Outcome JobRunner::run(const Message& message) {
  const int input = memfd_create("payload", MFD_CLOEXEC);
  if (input < 0) return {errno};
  std::optional<JobSupervisor> supervisor;
  int error = fill(input, message.payload());
  if (error == 0) error = start(message, input, supervisor);
  close(input);
  if (error != 0) return {error};

  std::unique_lock lock(mutex_);
  running_[&*supervisor] = !allowed_;
  if (!allowed_) supervisor->end_command();
  lock.unlock();
  const JobSupervisor::Outcome outcome = supervisor->wait();
  lock.lock();
  return {outcome.error, failure_of(outcome.status), running_.extract(&*supervisor).mapped()};
}

int JobRunner::start(const Message& message, int input, std::optional<JobSupervisor>& supervisor) const {
  std::vector<std::string> environment = environment_;
  environment.insert(
      environment.end(),
      {variable("CLIENT", message.client()), variable("SOURCE", message.source()),
       variable("ID", std::to_string(message.id())), variable("ATTEMPT", std::to_string(message.attempt()))});

  // The signals that this process blocks or ignores for its own sake would be inherited.
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigmask(&attributes, &signals);
  for (const int signal : {SIGPIPE, SIGXFSZ}) sigaddset(&signals, signal);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSID);

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  const int error = posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
  if (error == 0) {
    supervisor.emplace(JobSupervisor::Command{&actions, &attributes, pointers_to(words_).data(),
                                              pointers_to(environment).data()});
  }
  posix_spawn_file_actions_destroy(&actions);
  posix_spawnattr_destroy(&attributes);
  return error;
}

void JobRunner::end_all() {
  const std::lock_guard lock(mutex_);
  allowed_ = false;
  for (auto& [supervisor, ended] : running_) {
    ended = true;
    supervisor->end_command();
  }
}

void JobRunner::allow() {
  const std::lock_guard lock(mutex_);
  allowed_ = true;
}

}  // namespace fairlane::cli
