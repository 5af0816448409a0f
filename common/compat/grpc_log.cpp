#include "common/compat/grpc_log.hpp"

#include "common/compat/grpc_version.hpp"

#if FAIRLANE_GRPC_SINCE(65)

#include <absl/log/log_sink.h>
#include <absl/log/log_sink_registry.h>
#include <absl/strings/match.h>

#include "common/compat/abseil_log.hpp"

namespace fairlane::compat {
namespace {

class HandlerSink final : public absl::LogSink {
 public:
  explicit HandlerSink(GrpcLogHandler handler) : handler_(handler) {}

  void Send(const absl::LogEntry& entry) override {
    const bool fatal = entry.log_severity() == absl::LogSeverity::kFatal;
    // Protobuf writes to the same log.
    if (!fatal && absl::StrContains(entry.source_filename(), "google/protobuf/")) return;
    // A fatal line comes a second time, with the stack.
    if (entry.stacktrace().empty()) handler_(entry.text_message(), fatal);
  }

 private:
  GrpcLogHandler handler_;
};

}  // namespace

void redirect_grpc_log(GrpcLogHandler handler) {
  detach_abseil_log_from_stderr();
  // Never destroyed, as gRPC's threads may log while the process exits.
  absl::AddLogSink(new HandlerSink(handler));
}

}  // namespace fairlane::compat

#else

#include <absl/strings/match.h>
#include <grpc/support/log.h>

namespace fairlane::compat {

void redirect_grpc_log(GrpcLogHandler handler) {
  static GrpcLogHandler chosen = nullptr;
  chosen = handler;
  gpr_set_log_function([](gpr_log_func_args* entry) {
    chosen(entry->message, absl::StartsWithIgnoreCase(entry->message, "assertion failed"));
  });
}

}  // namespace fairlane::compat

#endif
