#include "server/frontend/grpc/dialer.hpp"

#include <future>
#include <mutex>

#include <grpcpp/generic/generic_stub.h>

#include "server/frontend/grpc/channels.hpp"
#include "server/frontend/grpc/stream.hpp"

namespace fairlane::frontend {
namespace {

constexpr std::chrono::milliseconds wanted_poll{100};

// One call, with one operation at a time.
class BlockingCall {
 public:
  BlockingCall(const cluster::Dialer::Call& call, grpc::CompletionQueue& queue)
      : call_(call), queue_(queue) {}

  absl::Status run(const std::shared_ptr<grpc::Channel>& channel) {
    for (const auto& [name, value] : call_.metadata) context_.AddMetadata(name, value);
    const bool unary = call_.deadline != model::never;
    if (unary) {
      const model::Duration left = call_.deadline - std::chrono::steady_clock::now();
      context_.set_deadline(gpr_time_from_nanos(left.count(), GPR_TIMESPAN));
    }
    const auto stream = grpc::GenericStub(channel).PrepareCall(&context_, call_.path, &queue_);
    stream->StartCall(tag());
    if (completed()) {
      const grpc::Slice request(call_.request);
      stream->Write(grpc::ByteBuffer(&request, 1),
                    unary ? grpc::WriteOptions().set_last_message() : grpc::WriteOptions(), tag());
      completed();
      grpc::ByteBuffer response;
      for (stream->Read(&response, tag()); completed(); stream->Read(&response, tag())) receive(response);
    }
    grpc::Status status;
    stream->Finish(&status, tag());
    completed();
    return {static_cast<absl::StatusCode>(status.error_code()), status.ok() ? "" : cause_of(status)};
  }

 private:
  void receive(const grpc::ByteBuffer& response) {
    grpc::Slice bytes;
    if (!cancelled_ && response.DumpToSingleSlice(&bytes).ok())
      call_.receive({reinterpret_cast<const char*>(bytes.begin()), bytes.size()});
  }

  void* tag() {
    const auto outcome = std::make_shared<std::promise<bool>>();
    outcome_ = outcome->get_future();
    return completion_.then([outcome](bool ok) { outcome->set_value(ok); });
  }

  bool completed() {
    do {
      if (!cancelled_ && (cancelled_ = !call_.wanted())) context_.TryCancel();
    } while (outcome_.wait_for(wanted_poll) != std::future_status::ready);
    return outcome_.get();
  }

  const cluster::Dialer::Call& call_;
  grpc::CompletionQueue& queue_;
  Completion completion_;
  std::future<bool> outcome_;
  grpc::ClientContext context_;
  bool cancelled_ = false;
};

class ChannelDialer final : public GrpcDialer {
 public:
  explicit ChannelDialer(const config::Settings& settings) : channels_(settings) {}

  void complete_on(grpc::CompletionQueue& queue) override { queue_ = &queue; }

  absl::Status call(const Call& call) override {
    std::unique_lock lock(mutex_);
    const std::shared_ptr<grpc::Channel> channel = channels_.get(call.address, call.tls);
    lock.unlock();
    absl::Status status = BlockingCall(call, *queue_).run(channel);
    lock.lock();
    // Its connection may lead nowhere, and TCP would take minutes to say so.
    if (absl::IsDeadlineExceeded(status)) channels_.drop(call.address);
    return status;
  }

 private:
  std::mutex mutex_;
  Channels channels_;
  grpc::CompletionQueue* queue_ = nullptr;
};

}  // namespace

std::unique_ptr<GrpcDialer> GrpcDialer::create(const config::Settings& settings) {
  return std::make_unique<ChannelDialer>(settings);
}

}  // namespace fairlane::frontend
