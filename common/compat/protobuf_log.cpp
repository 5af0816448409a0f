#include "common/compat/protobuf_log.hpp"

#include <google/protobuf/stubs/common.h>

#include "common/compat/abseil_log.hpp"

#if GOOGLE_PROTOBUF_VERSION < 4022000
#include <google/protobuf/stubs/logging.h>
#endif

namespace fairlane::compat {

bool silence_protobuf_log() noexcept {
#if GOOGLE_PROTOBUF_VERSION >= 4022000
  detach_abseil_log_from_stderr();
#else
  google::protobuf::SetLogHandler(nullptr);
#endif
  return true;
}

}  // namespace fairlane::compat
