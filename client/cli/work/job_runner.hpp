#pragma once

#include <fairlane/message.hpp>

#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "client/cli/work/job_supervisor.hpp"

namespace fairlane::cli {

// Runs one command line, once for each message. For any thread.
//
// Each run has a session of its own, so that Ctrl-C at a terminal reaches only the worker, which lets
// the job finish.
class JobRunner {
 public:
  explicit JobRunner(std::vector<std::string> words);

  // The errno with which the program would fail to start, as far as that shows without trying; else 0.
  int check() const;

  struct Outcome {
    // An errno if the command could not be started.
    int error = 0;
    // Why it failed; empty for a success.
    std::string failure;
    // end_all() came while it ran.
    bool ended = false;
  };
  Outcome run(const Message& message);

  // Ends the commands that are running, with their children, and any that start before allow().
  void end_all();
  void allow();

 private:
  int start(const Message& message, int input, std::optional<JobSupervisor>& supervisor) const;

  const std::vector<std::string> words_;
  std::vector<std::string> environment_;
  std::mutex mutex_;
  // The running jobs, each with whether it was told to end.
  std::map<const JobSupervisor*, bool> running_;
  bool allowed_ = true;
};

}  // namespace fairlane::cli
