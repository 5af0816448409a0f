#include "server/frontend/grpc/blocking_call.hpp"

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include <grpc/byte_buffer.h>
#include <grpc/byte_buffer_reader.h>
#include <grpc/grpc.h>
#include <grpcpp/generic/generic_stub.h>

#include "server/frontend/grpc/channels.hpp"

namespace fairlane::frontend {
namespace {

constexpr std::chrono::milliseconds wanted_poll{100};
// Longer than etcd usually takes, and a tenth of the least time that an attempt to reach it is given.
constexpr std::chrono::milliseconds late_after{50};
constexpr std::chrono::milliseconds backup_poll_interval{5};

// gRPC may call it after the queue is destroyed.
grpc_completion_queue_functor ignore_queue_shutdown{
    .functor_run = [](grpc_completion_queue_functor*, int) {}};

using OwnedBuffer = std::unique_ptr<grpc_byte_buffer, decltype(&grpc_byte_buffer_destroy)>;

std::string_view text_of(const grpc::Slice& slice) {
  return {reinterpret_cast<const char*>(slice.begin()), slice.size()};
}

// The tag of a batch of operations on a CallbackQueue.
class BatchOutcome final : public grpc_completion_queue_functor {
 public:
  BatchOutcome() : grpc_completion_queue_functor{.functor_run = complete, .inlineable = 1} {}

  // Whether the batch succeeded, or nothing if it has yet to complete.
  std::optional<bool> wait_for(model::Duration time) {
    std::unique_lock lock(mutex_);
    completed_.wait_for(lock, time, [this] { return ok_.has_value(); });
    return ok_;
  }

 private:
  static void complete(grpc_completion_queue_functor* functor, int ok) {
    auto& self = *static_cast<BatchOutcome*>(functor);
    // Held while notifying, as the waiter then destroys this.
    const std::lock_guard lock(self.mutex_);
    self.ok_ = ok != 0;
    self.completed_.notify_one();
  }

  std::mutex mutex_;
  std::condition_variable completed_;
  std::optional<bool> ok_;
};

// One call, with one batch of operations at a time. The C++ API creates it, and the C API drives it, because
// only that lets a tag be a callback.
class BlockingCall {
 public:
  BlockingCall(const cluster::Dialer::Call& call, BackupPoller& backup) : call_(call), backup_(backup) {}
  BlockingCall(const BlockingCall&) = delete;
  BlockingCall& operator=(const BlockingCall&) = delete;
  ~BlockingCall() {
    grpc_metadata_array_destroy(&headers_);
    grpc_metadata_array_destroy(&trailers_);
  }

  absl::Status run(const std::shared_ptr<grpc::Channel>& channel, CallbackQueue& queue) {
    if (unary()) {
      const model::Duration left = call_.deadline - std::chrono::steady_clock::now();
      context_.set_deadline(gpr_time_from_nanos(left.count(), GPR_TIMESPAN));
    }
    const auto stream = grpc::GenericStub(channel).PrepareCall(&context_, call_.path, &queue);
    send_request();
    // A watch may be silent for any time. It shares its connection with the renewals of the lease, so its
    // events are read no later than the next renewal's answer.
    if (!unary()) late_at_ = model::never;
    while (receive_response()) {
    }
    return receive_status();
  }

 private:
  bool unary() const { return call_.deadline != model::never; }

  // Also waits for the headers. If it fails, the status says why.
  void send_request() {
    std::vector<grpc::Slice> copies;
    const auto copy = [&](const std::string& text) {
      const grpc_slice slice = grpc_slice_from_copied_buffer(text.data(), text.size());
      copies.emplace_back(slice, grpc::Slice::STEAL_REF);
      return slice;
    };
    std::vector<grpc_metadata> metadata;
    metadata.reserve(call_.metadata.size());
    for (const auto& [name, value] : call_.metadata)
      metadata.push_back({.key = copy(name), .value = copy(value)});
    grpc_slice bytes = copy(call_.request);
    const OwnedBuffer request(grpc_raw_byte_buffer_create(&bytes, 1), grpc_byte_buffer_destroy);

    std::vector<grpc_op> batch{
        {.op = GRPC_OP_SEND_INITIAL_METADATA,
         .data = {.send_initial_metadata = {.count = metadata.size(), .metadata = metadata.data()}}},
        {.op = GRPC_OP_SEND_MESSAGE, .data = {.send_message = {request.get()}}},
        {.op = GRPC_OP_RECV_INITIAL_METADATA, .data = {.recv_initial_metadata = {&headers_}}}};
    if (unary()) batch.push_back({.op = GRPC_OP_SEND_CLOSE_FROM_CLIENT});
    perform(batch);
  }

  // False at the end of the responses.
  bool receive_response() {
    grpc_byte_buffer* received = nullptr;
    const grpc_op operation{.op = GRPC_OP_RECV_MESSAGE, .data = {.recv_message = {&received}}};
    const bool ok = perform({&operation, 1});
    const OwnedBuffer response(received, grpc_byte_buffer_destroy);
    if (!ok || !response) return false;
    grpc_byte_buffer_reader reader;
    if (cancelled_ || grpc_byte_buffer_reader_init(&reader, response.get()) == 0) return true;
    const grpc::Slice bytes(grpc_byte_buffer_reader_readall(&reader), grpc::Slice::STEAL_REF);
    grpc_byte_buffer_reader_destroy(&reader);
    call_.receive(text_of(bytes));
    return true;
  }

  absl::Status receive_status() {
    grpc_status_code code = GRPC_STATUS_INTERNAL;
    grpc_slice details = grpc_empty_slice();
    const grpc_op operation{.op = GRPC_OP_RECV_STATUS_ON_CLIENT,
                            .data = {.recv_status_on_client = {&trailers_, &code, &details}}};
    perform({&operation, 1});
    const grpc::Slice message(details, grpc::Slice::STEAL_REF);
    const grpc::Status status(static_cast<grpc::StatusCode>(code), std::string(text_of(message)));
    return {static_cast<absl::StatusCode>(code), status.ok() ? "" : cause_of(status)};
  }

  // Returns whether the batch succeeded.
  bool perform(std::span<const grpc_op> batch) {
    BatchOutcome outcome;
    grpc_completion_queue_functor* const tag = &outcome;
    if (grpc_call_start_batch(context_.c_call(), batch.data(), batch.size(), tag, nullptr) != GRPC_CALL_OK) {
      grpc_call_cancel_with_status(context_.c_call(), GRPC_STATUS_INTERNAL, "gRPC refuses the call", nullptr);
      return false;
    }
    for (;;) {
      if (!cancelled_ && (cancelled_ = !call_.wanted())) context_.TryCancel();
      const model::Duration until_late = late_at_ - std::chrono::steady_clock::now();
      const auto time = std::clamp<model::Duration>(until_late, backup_poll_interval, wanted_poll);
      if (const std::optional<bool> ok = outcome.wait_for(time)) return *ok;
      if (std::chrono::steady_clock::now() >= late_at_) backup_.request();
    }
  }

  const cluster::Dialer::Call& call_;
  BackupPoller& backup_;
  model::Time late_at_ = std::chrono::steady_clock::now() + late_after;
  grpc::ClientContext context_;
  grpc_metadata_array headers_{};
  grpc_metadata_array trailers_{};
  bool cancelled_ = false;
};

}  // namespace

CallbackQueue::CallbackQueue()
    : CompletionQueue(grpc_completion_queue_attributes{GRPC_CQ_CURRENT_VERSION, GRPC_CQ_CALLBACK,
                                                       GRPC_CQ_DEFAULT_POLLING, &ignore_queue_shutdown}) {}

absl::Status blocking_call(const cluster::Dialer::Call& call, const std::shared_ptr<grpc::Channel>& channel,
                           CallbackQueue& queue, BackupPoller& backup) {
  return BlockingCall(call, backup).run(channel, queue);
}

}  // namespace fairlane::frontend
