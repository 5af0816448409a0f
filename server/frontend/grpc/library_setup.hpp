#pragma once

namespace fairlane::frontend {

// Sets what holds for all of gRPC in the process: above all, that its log goes to ours, without tokens. Call
// it before gRPC is first used; further calls do nothing.
void set_up_grpc_library();

}  // namespace fairlane::frontend
