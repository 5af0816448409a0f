#include "server/frontend/grpc/dialer.hpp"

#include <mutex>

#include "server/frontend/grpc/blocking_call.hpp"
#include "server/frontend/grpc/channels.hpp"
#include "server/frontend/grpc/library_setup.hpp"

namespace fairlane::frontend {
namespace {

class ChannelDialer final : public GrpcDialer {
 public:
  explicit ChannelDialer(const config::Settings& settings) : channels_(settings) {}

  absl::Status call(const Call& call) override {
    std::unique_lock lock(mutex_);
    const std::shared_ptr<grpc::Channel> channel = channels_.get(call.address, call.tls);
    lock.unlock();
    absl::Status status = blocking_call(call, channel, queue_, backup_);
    lock.lock();
    // Its connection may lead nowhere, and TCP would take minutes to say so.
    if (absl::IsDeadlineExceeded(status)) channels_.drop(call.address);
    return status;
  }

 private:
  CallbackQueue queue_;
  BackupPoller backup_;
  std::mutex mutex_;
  Channels channels_;
};

}  // namespace

std::unique_ptr<GrpcDialer> GrpcDialer::create(const config::Settings& settings) {
  set_up_grpc_library();
  return std::make_unique<ChannelDialer>(settings);
}

}  // namespace fairlane::frontend
