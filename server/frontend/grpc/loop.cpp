#include "server/frontend/grpc/loop.hpp"

#include <absl/strings/numbers.h>
#include <grpcpp/generic/generic_stub.h>

#include "common/text.hpp"

namespace fairlane::frontend {
namespace {

Frame to_frame(const grpc::ByteBuffer& buffer) {
  const auto slices = std::make_shared<std::vector<grpc::Slice>>();
  static_cast<void>(buffer.Dump(slices.get()));
  Frame frame;
  const Frame::Owner owner = slices;
  for (const grpc::Slice& slice : *slices)
    frame.append(Rope(std::string_view(reinterpret_cast<const char*>(slice.begin()), slice.size())), owner);
  return frame;
}

// A call to another broker.
class GrpcForwardedCall final : public cluster::ForwardedCall {
 public:
  GrpcForwardedCall(const std::shared_ptr<grpc::Channel>& channel, const char* path,
                    const wire::Metadata& headers, grpc::CompletionQueue& queue,
                    std::shared_ptr<void> streams)
      : streams_(std::move(streams)) {
    for (const auto& [name, value] : headers) context_.AddMetadata(name, value);
    stream_ = grpc::GenericStub(channel).PrepareCall(&context_, path, &queue);
  }

 private:
  void* when(Completion& completion, void (GrpcForwardedCall::*handler)(bool)) {
    return completion.then([this, self = shared_from_this(), handler](bool ok) { (this->*handler)(ok); });
  }

  void begin() override { stream_->StartCall(when(writing_, &GrpcForwardedCall::started)); }

  void started(bool ok) {
    if (!ok) return finish();
    stream_->ReadInitialMetadata(when(reading_, &GrpcForwardedCall::answered));
    on_writable();
  }

  void answered(bool) {
    wire::Metadata headers;
    for (const auto& [name, value] : context_.GetServerInitialMetadata()) {
      if (name.starts_with("fairlane-"))
        headers.emplace_back(std::string(name.data(), name.size()), std::string(value.data(), value.size()));
    }
    answered_ = true;
    if (std::exchange(read_wanted_, false)) begin_read();
    if (!headers.empty()) on_headers(headers);
  }

  void begin_write(Frame request) override {
    stream_->Write(to_byte_buffer(std::move(request)), when(writing_, &GrpcForwardedCall::written));
  }
  void begin_half_close() override { stream_->WritesDone(when(writing_, &GrpcForwardedCall::written)); }

  // After a failure the reads find the status.
  void written(bool ok) {
    if (ok) on_writable();
  }

  void begin_read() override {
    read_wanted_ = !answered_;
    if (answered_) stream_->Read(&response_, when(reading_, &GrpcForwardedCall::received));
  }

  void received(bool ok) {
    if (!ok) return finish();
    Frame response = to_frame(response_);
    response_.Clear();
    on_response(std::move(response));
  }

  void finish() { stream_->Finish(&status_, when(reading_, &GrpcForwardedCall::got_status)); }

  void got_status(bool) {
    if (status_.ok()) return on_end(std::nullopt);
    const auto trailer = [&trailers = context_.GetServerTrailingMetadata()](const char* name) {
      const auto found = trailers.find(name);
      return found == trailers.end() ? std::string()
                                     : std::string(found->second.data(), found->second.size());
    };
    const auto reason = model::reason_named(trailer("fairlane-reason"));
    if (!reason)
      return on_end(model::Refusal{model::Reason::owner_unavailable, printable(cause_of(status_))});
    model::Refusal refusal{*reason, status_.error_message()};
    if (std::int64_t wait = 0; absl::SimpleAtoi(trailer(retry_after_header), &wait))
      refusal.retry_after = std::chrono::milliseconds(wait);
    on_end(std::move(refusal));
  }

  void break_off() override { context_.TryCancel(); }

  const std::shared_ptr<void> streams_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> stream_;
  grpc::ByteBuffer response_;
  grpc::Status status_;
  Completion writing_;
  Completion reading_;
  bool answered_ = false;
  bool read_wanted_ = false;
};

}  // namespace

void GrpcLoop::post(Task task) {
  if (thread.is_current()) return tasks_.push_back(std::move(task));
  const std::lock_guard lock(mutex_);
  if (closed()) return;
  mail_.push_back(std::move(task));
  if (mail_.size() > 1) return;
  doorbell_.alarm.Set(&queue_, gpr_inf_past(GPR_CLOCK_MONOTONIC), doorbell_.fired.then([this](bool) {
    const std::lock_guard taking(mutex_);
    std::ranges::move(mail_, std::back_inserter(tasks_));
    mail_.clear();
  }));
}

bool GrpcLoop::run_tasks() {
  const bool any = !tasks_.empty();
  while (!tasks_.empty()) {
    const Task task = std::move(tasks_.front());
    tasks_.pop_front();
    task();
  }
  return any;
}

GrpcLoop::Task GrpcLoop::after(model::Duration delay, Task task) {
  if (closed()) return [] {};
  const auto timer = std::make_shared<Timer>();
  timers_.insert(timer.get());
  timer->alarm.Set(&queue_, gpr_time_from_nanos(delay.count(), GPR_TIMESPAN),
                   timer->fired.then([this, timer, task = std::move(task)](bool ok) {
                     timers_.erase(timer.get());
                     if (ok) task();
                   }));
  return [weak = std::weak_ptr(timer)] {
    if (const auto waiting = weak.lock()) waiting->alarm.Cancel();
  };
}

cluster::ForwardedCallRef GrpcLoop::dial(const Destination& destination, const char* path,
                                         const wire::Metadata& metadata) {
  if (closed()) return nullptr;
  return std::make_shared<GrpcForwardedCall>(
      channels_.get(destination.address, destination.tls, destination.client), path, metadata, queue_,
      streams_);
}

void GrpcLoop::close() {
  for (Timer* timer : timers_) timer->alarm.Cancel();
  const std::lock_guard lock(mutex_);
  streams_.reset();
}

}  // namespace fairlane::frontend
