// For this folder alone.
#pragma once

#include <grpcpp/version_info.h>

// NOLINTNEXTLINE(cppcoreguidelines-macro-usage): #if needs a macro.
#define FAIRLANE_GRPC_SINCE(minor) (GRPC_CPP_VERSION_MAJOR > 1 || GRPC_CPP_VERSION_MINOR >= (minor))
