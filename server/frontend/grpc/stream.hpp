// For the files that drive gRPC, whose headers are slow to compile.
#pragma once

#include <atomic>
#include <memory>
#include <string>
#include <vector>

#include <grpcpp/server_context.h>
#include <grpcpp/support/async_stream.h>

#include "server/frontend/grpc/member_calls.hpp"
#include "server/frontend/grpc/request.hpp"

namespace fairlane::frontend {

// Trailing metadata.
inline constexpr const char* retry_after_header = "fairlane-retry-after-ms";

inline grpc::StatusCode status_code(model::Reason reason) {
  using enum model::Reason;
  switch (reason) {
    case malformed_request:
    case invalid_name:
    case invalid_argument:
    case unknown_tag:
    case message_too_large:
      return grpc::INVALID_ARGUMENT;
    case request_too_large:
    case queue_full:
    case memory_full:
    case too_many_sources:
    case too_many_clients:
    case too_many_queues:
    case too_many_streams:
    case disk_full:
    case rate_exceeded:
    case quota_exceeded:
    case headers_too_large:
    case too_many_connections:
      return grpc::RESOURCE_EXHAUSTED;
    case unauthenticated:
      return grpc::UNAUTHENTICATED;
    case permission_denied:
    case not_a_member:
      return grpc::PERMISSION_DENIED;
    case sequence_gap:
    case conflict:
      return grpc::FAILED_PRECONDITION;
    case queue_damaged:
      return grpc::DATA_LOSS;
    case unknown_queue:
    case unknown_group:
    case unknown_service:
      return grpc::NOT_FOUND;
    case queue_exists:
      return grpc::ALREADY_EXISTS;
    case partly_stored:
      return grpc::ABORTED;
    case disk_failed:
    case moved:
    case owner_unavailable:
    case etcd_unavailable:
    case unresponsive:
    case shutting_down:
      return grpc::UNAVAILABLE;
  }
  return grpc::INTERNAL;
}

// Slices that point into the frame, which lives until gRPC has let go of the last.
inline grpc::ByteBuffer to_byte_buffer(Frame frame) {
  struct Shared {
    Frame frame;
    std::atomic<std::size_t> slices{0};
  };
  if (frame.size() == 0) {
    const grpc::Slice nothing;
    return {&nothing, 1};
  }
  auto* shared = new Shared{std::move(frame)};
  const auto release = [](void* pointer) {
    auto* owner = static_cast<Shared*>(pointer);
    if (owner->slices.fetch_sub(1, std::memory_order_acq_rel) == 1) delete owner;
  };
  std::vector<grpc::Slice> slices;
  shared->frame.for_each_part([&](std::string_view part) {
    slices.emplace_back(const_cast<char*>(part.data()), part.size(), release, shared);
  });
  shared->slices.store(slices.size(), std::memory_order_relaxed);
  return {slices.data(), slices.size()};
}

// What a completion queue returns: a GrpcStream::Operation, or else a Completion.
struct CompletionTag {
  bool of_stream;
};

struct Completion : CompletionTag {
  Completion() : CompletionTag{false} {}

  // What it captures lives until the operation completes.
  void* then(std::function<void(bool ok)> handler) {
    handler_ = std::move(handler);
    return static_cast<CompletionTag*>(this);
  }
  void complete(bool ok) { std::exchange(handler_, nullptr)(ok); }

 private:
  std::function<void(bool)> handler_;
};

// One call on a completion queue. Every method is served as a raw stream in both directions: on the wire a
// unary call is just a stream of one request and one response.
class GrpcStream final : public Stream {
 public:
  using Wire = grpc::ServerAsyncReaderWriter<grpc::ByteBuffer, RawRequest>;
  enum class Kind : std::uint8_t { accepted, read, written, finished, closed };

  // The tag of one operation. It keeps the call, which owns the stream, alive until the operation completes.
  struct Operation : CompletionTag {
    Operation(GrpcStream& of, Kind what) : CompletionTag{true}, stream(of), kind(what) {}

    GrpcStream& stream;
    Kind kind;
    std::shared_ptr<Call> call;
  };

  // `streams` counts those that exist, because nothing may be posted to a completion queue that is shut down.
  GrpcStream(std::size_t method, std::shared_ptr<void> streams)
      : streams_(std::move(streams)), method_(method) {
    context_.AsyncNotifyWhenDone(&closed_);
  }

  std::size_t method() const { return method_; }
  grpc::ServerContext& context() { return context_; }
  Wire& wire() { return wire_; }
  Operation& accepted() { return accepted_; }

  // Hands an accepted stream over to a new call. `cluster` is null on a single broker.
  static void start(std::unique_ptr<GrpcStream> stream, ThreadState& thread, cluster::Cluster* cluster) {
    GrpcStream& self = *stream;
    Introduction introduction =
        introduce(self.context_, !thread.worker.broker.settings().tls_client_ca.empty());
    const std::optional<std::string_view> forwarding = introduction.forwarding;
    const Method& method = methods()[self.method_];
    CallSetup setup{
        thread, std::move(stream), method,
        identify(std::move(introduction), *thread.registry.policy(), thread.registry.connections)};
    const auto call = cluster != nullptr && forwarding ? member_call(*cluster, std::move(setup), *forwarding)
                                                       : method.create(std::move(setup));
    self.call_ = call.get();
    self.closed_.call = call;
    call->start();
    if (self.closed_early_) std::exchange(self.closed_.call, nullptr)->on_closed();
  }

  static void complete(Operation& operation, bool ok, RequestBuffer& buffer) {
    const std::shared_ptr<Call> call = std::move(operation.call);
    if (operation.kind == Kind::read && ok) {
      buffer.pass_on(std::move(operation.stream.request_), *call);
    } else if (operation.kind == Kind::read) {
      call->on_end_of_requests();
    } else if (operation.kind == Kind::written) {
      call->on_written(ok);
    } else if (call) {
      call->on_closed();
    } else {
      // A call that is cancelled at once can be reported closed before it is reported accepted.
      operation.stream.closed_early_ = true;
    }
  }

  void read() override { wire_.Read(&request_, begin(read_)); }

  void write_headers(const wire::Metadata& headers) override {
    for (const auto& [name, value] : headers) context_.AddInitialMetadata(name, value);
    wire_.SendInitialMetadata(begin(written_));
  }

  void write(Frame response) override { wire_.Write(to_byte_buffer(std::move(response)), begin(written_)); }

  void finish(std::optional<Frame> last_response, const model::Outcome& refusal) override {
    const grpc::Status status =
        refusal ? grpc::Status(status_code(refusal->reason), refusal->message) : grpc::Status::OK;
    if (refusal)
      context_.AddTrailingMetadata("fairlane-reason", std::string(model::name_of(refusal->reason)));
    if (refusal && refusal->retry_after) {
      // The second is for a channel that has a retry policy, and not every library shows it to the program.
      for (const char* name : {retry_after_header, "grpc-retry-pushback-ms"})
        context_.AddTrailingMetadata(name, std::to_string(refusal->retry_after->count()));
    }
    if (!last_response) return wire_.Finish(status, begin(finished_));
    wire_.WriteAndFinish(to_byte_buffer(std::move(*last_response)), {}, status, begin(finished_));
  }

  void cancel() override { context_.TryCancel(); }

 private:
  void* begin(Operation& operation) {
    operation.call = call_->shared_from_this();
    return &operation;
  }

  std::shared_ptr<void> streams_;
  std::size_t method_;
  grpc::ServerContext context_;
  Wire wire_{&context_};
  RawRequest request_;
  Call* call_ = nullptr;
  bool closed_early_ = false;

  Operation accepted_{*this, Kind::accepted};
  Operation read_{*this, Kind::read};
  Operation written_{*this, Kind::written};
  Operation finished_{*this, Kind::finished};
  Operation closed_{*this, Kind::closed};
};

}  // namespace fairlane::frontend
