// A brake on what the process reads from its sockets.
//
// TransitWatch finds the connections that take too much memory, but a busy machine may not run it for a fifth
// of a second, in which gRPC can buffer a hundred megabytes. So each time that it runs it allows some more
// bytes, and a thread that reads past them waits for it. gRPC has no hook for this: the program has its own
// recvmsg().
#pragma once

#include <cstdint>

namespace fairlane::net::intake {

inline constexpr std::int64_t unlimited = INT64_MAX;

// Replaces what was left.
void allow(std::int64_t bytes);

}  // namespace fairlane::net::intake
