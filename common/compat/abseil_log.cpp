#include "common/compat/abseil_log.hpp"

#if __has_include(<absl/log/initialize.h>)

#include <mutex>

#include <absl/log/globals.h>
#include <absl/log/initialize.h>

void fairlane::compat::detach_abseil_log_from_stderr() {
  // Abseil ignores the threshold until it is initialised, and aborts if it is initialised twice.
  static std::once_flag initialised;
  std::call_once(initialised, absl::InitializeLog);
  absl::SetStderrThreshold(absl::LogSeverityAtLeast::kInfinity);
}

#else

void fairlane::compat::detach_abseil_log_from_stderr() {}

#endif
