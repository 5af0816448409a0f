#pragma once

#include <spawn.h>
#include <sys/types.h>

namespace fairlane::cli {

// A child process of the worker, named `job-keeper`, that starts one command and supervises it. When the
// worker dies, even by SIGKILL, the supervisor kills the command with all its descendants.
//
// It is forked and never calls exec, so it shares the worker's connection. The broker therefore sees the
// worker go, and gives its sources to others, only when the last of those processes is dead.
class JobSupervisor {
 public:
  // As for posix_spawnp(). The command must get a session of its own.
  struct Command {
    const posix_spawn_file_actions_t* actions = nullptr;
    const posix_spawnattr_t* attributes = nullptr;
    char* const* words = nullptr;
    char* const* environment = nullptr;
  };

  // The calling thread must also be the one that destroys the supervisor, because the end of that thread
  // counts as the death of the worker.
  explicit JobSupervisor(const Command& command);
  ~JobSupervisor();
  JobSupervisor(const JobSupervisor&) = delete;
  JobSupervisor& operator=(const JobSupervisor&) = delete;

  struct Outcome {
    // An errno if the command could not be started.
    int error = 0;
    // Otherwise the command's status, as from waitpid().
    int status = 0;
  };
  Outcome wait() const;

  // For any thread. The command's process group gets SIGTERM, and all that is left after 2 s gets SIGKILL.
  void end_command() const;

  // The memory through which the supervisor's process reports to the worker.
  struct Shared;

 private:
  Shared* shared_ = nullptr;
  int error_ = 0;
  // Reaped only by the destructor, so that no other process can have this id.
  pid_t pid_ = 0;
};

}  // namespace fairlane::cli
