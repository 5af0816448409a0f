#include "server/frontend/grpc/library_setup.hpp"

#include <mutex>
#include <string>
#include <string_view>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/synchronization/mutex.h>

#include "common/compat/grpc_log.hpp"
#include "server/logging/log.hpp"

namespace fairlane::frontend {
namespace {

void log_from_grpc(std::string_view line, bool fatal) {
  // Its traces and some of its errors show headers.
  const std::string text = absl::AsciiStrToLower(std::string(line));
  if (absl::StrContains(text, "authorization") || absl::StrContains(text, "bearer"))
    line = "a line about an authorization header is left out";
  // Any peer can cause its other errors.
  fatal ? log::error("grpc", line) : log::debug("grpc", line);
}

}  // namespace

void set_up_grpc_library() {
  static std::once_flag done;
  std::call_once(done, [] {
    compat::redirect_grpc_log(log_from_grpc);
    // Debian's Abseil looks for deadlocks by default, under a global lock, each time gRPC takes a mutex.
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  });
}

}  // namespace fairlane::frontend
