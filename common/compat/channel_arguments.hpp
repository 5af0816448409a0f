// Arguments that newer releases of gRPC have added, and whose defaults would change what the broker or the
// client does. Older releases ignore a name that they do not know.
#pragma once

namespace fairlane::compat {

// Above `grpc.max_metadata_size` gRPC refuses headers at random, and above this always.
inline constexpr const char* absolute_max_metadata_size = "grpc.absolute_max_metadata_size";
// Calls that wait to be accepted: gRPC cancels them at random above the first number, always above the
// second, and after the third in seconds. The defaults are 1,000, 3,000 and 30.
inline constexpr const char* max_pending_calls = "grpc.server.max_pending_requests";
inline constexpr const char* max_pending_calls_hard_limit = "grpc.server.max_pending_requests_hard_limit";
inline constexpr const char* max_pending_call_seconds = "grpc.server_max_unrequested_time_in_server";
// How long a ping may go unanswered: a minute by default, whatever the keepalive timeout is. Set the two
// alike.
inline constexpr const char* ping_timeout_ms = "grpc.http2.ping_timeout_ms";

}  // namespace fairlane::compat
