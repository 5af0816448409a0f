#pragma once

#include <sys/types.h>

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

namespace fairlane::bench {

using Seconds = std::chrono::duration<double>;

// A port of 127.0.0.1 that was free a moment ago.
std::uint16_t free_port();

// Of all threads, in user and kernel mode.
Seconds cpu_time_of(pid_t process);

// A child that gets SIGKILL when this object ends, or the benchmark does.
class ServerProcess {
 public:
  // Returns once a line of the server's output contains `ready_text`. Throws with the output if none does.
  ServerProcess(const std::vector<std::string>& command, const std::string& ready_text);
  ~ServerProcess();
  ServerProcess(const ServerProcess&) = delete;
  ServerProcess& operator=(const ServerProcess&) = delete;

  void suspend() const;
  void resume() const;

  // Standard output and standard error so far.
  std::string output() const;
  Seconds cpu_time() const { return cpu_time_of(pid_); }
  std::uint64_t resident_bytes() const { return memory_figure("VmRSS:"); }
  std::uint64_t peak_resident_bytes() const { return memory_figure("VmHWM:"); }

 private:
  void stop();
  std::uint64_t memory_figure(const std::string& label) const;

  int output_fd_;
  pid_t pid_ = -1;
};

}  // namespace fairlane::bench
