#pragma once

#include <fairlane/status.hpp>

#include <atomic>

namespace fairlane::detail {

// A child of fork() has none of gRPC's threads, and shares its parent's sockets and pollers. So it can use
// gRPC only if no Channel existed at the fork. Each Channel has one of these.
class GrpcUse {
 public:
  GrpcUse();
  ~GrpcUse();
  GrpcUse(const GrpcUse&) = delete;
  GrpcUse& operator=(const GrpcUse&) = delete;
};

inline std::atomic<bool> forked_from_grpc_user = false;

// Whether this is a child of fork() that cannot use gRPC. Objects made before the fork must then be left
// alone, even by destructors.
inline bool grpc_is_inherited() { return forked_from_grpc_user.load(std::memory_order_relaxed); }
Status inherited_grpc_error();

}  // namespace fairlane::detail
