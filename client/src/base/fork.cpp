#include "client/src/base/fork.hpp"

#include <pthread.h>

namespace fairlane::detail {
namespace {

std::atomic<int> grpc_uses = 0;

void note_fork_in_child() {
  if (grpc_uses > 0) forked_from_grpc_user = true;
}

}  // namespace

GrpcUse::GrpcUse() {
  [[maybe_unused]] static const int registered = pthread_atfork(nullptr, nullptr, note_fork_in_child);
  ++grpc_uses;
}

GrpcUse::~GrpcUse() { --grpc_uses; }

Status inherited_grpc_error() {
  return {Code::failed_precondition,
          "this process was forked while its parent had a Fairlane client, after which gRPC cannot work: "
          "destroy the parent's clients before the fork, make them only in the children, or call exec"};
}

}  // namespace fairlane::detail
