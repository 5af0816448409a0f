#include "server/transport/grpc_dialer.hpp"

#include <mutex>

#include <grpc/grpc.h>
#include <grpcpp/generic/generic_stub.h>

#include "server/transport/grpc_channels.hpp"

namespace fairlane::transport {
namespace {

constexpr std::int64_t wanted_poll_ms = 100;

grpc_completion_queue* non_polling_queue() {
  const grpc_completion_queue_attributes attributes{GRPC_CQ_CURRENT_VERSION, GRPC_CQ_NEXT,
                                                    GRPC_CQ_NON_POLLING, nullptr};
  return grpc_completion_queue_create(grpc_completion_queue_factory_lookup(&attributes), &attributes,
                                      nullptr);
}

// One call, with one operation at a time.
class BlockingCall {
 public:
  explicit BlockingCall(const cluster::Dialer::Call& call) : call_(call) {}
  ~BlockingCall() {
    queue_.Shutdown();
    void* tag = nullptr;
    for (bool ok = false; queue_.Next(&tag, &ok);) {
    }
  }

  absl::Status run(const std::shared_ptr<grpc::Channel>& channel) {
    for (const auto& [name, value] : call_.metadata) context_.AddMetadata(name, value);
    const bool unary = call_.deadline != core::never;
    if (unary) {
      const core::Duration left = call_.deadline - std::chrono::steady_clock::now();
      context_.set_deadline(gpr_time_from_nanos(left.count(), GPR_TIMESPAN));
    }
    const auto stream = grpc::GenericStub(channel).PrepareCall(&context_, call_.path, &queue_);
    stream->StartCall(this);
    if (completed()) {
      const grpc::Slice request(call_.request);
      stream->Write(grpc::ByteBuffer(&request, 1),
                    unary ? grpc::WriteOptions().set_last_message() : grpc::WriteOptions(), this);
      completed();
      grpc::ByteBuffer response;
      for (stream->Read(&response, this); completed(); stream->Read(&response, this)) receive(response);
    }
    grpc::Status status;
    stream->Finish(&status, this);
    completed();
    return {static_cast<absl::StatusCode>(status.error_code()), status.ok() ? "" : cause_of(status)};
  }

 private:
  void receive(const grpc::ByteBuffer& response) {
    grpc::Slice bytes;
    if (!cancelled_ && response.DumpToSingleSlice(&bytes).ok())
      call_.receive({reinterpret_cast<const char*>(bytes.begin()), bytes.size()});
  }

  bool completed() {
    void* tag = nullptr;
    bool ok = false;
    do {
      if (!cancelled_ && (cancelled_ = !call_.wanted())) context_.TryCancel();
    } while (queue_.AsyncNext(&tag, &ok, gpr_time_from_millis(wanted_poll_ms, GPR_TIMESPAN)) !=
             grpc::CompletionQueue::GOT_EVENT);
    return ok;
  }

  const cluster::Dialer::Call& call_;
  grpc::CompletionQueue queue_{non_polling_queue()};
  grpc::ClientContext context_;
  bool cancelled_ = false;
};

class GrpcDialer final : public cluster::Dialer {
 public:
  explicit GrpcDialer(const config::Settings& settings) : channels_(settings) {}

  absl::Status call(const Call& call) override {
    std::unique_lock lock(mutex_);
    const std::shared_ptr<grpc::Channel> channel = channels_.get(call.address, call.tls);
    lock.unlock();
    absl::Status status = BlockingCall(call).run(channel);
    lock.lock();
    // Its connection may lead nowhere, and TCP would take minutes to say so.
    if (absl::IsDeadlineExceeded(status)) channels_.drop(call.address);
    return status;
  }

 private:
  std::mutex mutex_;
  Channels channels_;
};

}  // namespace

std::unique_ptr<cluster::Dialer> make_dialer(const config::Settings& settings) {
  return std::make_unique<GrpcDialer>(settings);
}

}  // namespace fairlane::transport
