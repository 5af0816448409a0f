// For the files that drive gRPC.
#pragma once

#include <memory>

#include <grpcpp/channel.h>
#include <grpcpp/completion_queue.h>

#include "server/cluster/base/dialer.hpp"
#include "server/frontend/grpc/backup_poller.hpp"

namespace fairlane::frontend {

// A completion queue that no thread has to drive: gRPC calls a function for each completion.
//
// In gRPC 1.51 the C++ callback API does not use such a queue, but starts threads that poll. And a client's
// call on a queue of the type GRPC_CQ_NON_POLLING fails an assertion.
class CallbackQueue final : public grpc::CompletionQueue {
 public:
  CallbackQueue();
};

// Makes the call, and sleeps while it waits. It asks `backup` to poll for as long as an answer is late.
absl::Status blocking_call(const cluster::Dialer::Call& call, const std::shared_ptr<grpc::Channel>& channel,
                           CallbackQueue& queue, BackupPoller& backup);

}  // namespace fairlane::frontend
