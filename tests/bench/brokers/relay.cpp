// The limit of gRPC itself: a server that passes each request of a PublishStream to the Consume stream as it
// is. It looks at no byte, stores nothing and confirms nothing. Its settings and its allocator are the
// broker's.
#include <absl/synchronization/mutex.h>
#include <grpcpp/generic/async_generic_service.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <deque>
#include <functional>
#include <iostream>
#include <list>

const char* malloc_conf = "background_thread:true";

namespace {

// Past this the producer is not read, and flow control pauses it.
constexpr std::size_t max_held_bytes = 1 << 20;

class Relay {
 public:
  Relay(grpc::AsyncGenericService& service, grpc::ServerCompletionQueue& queue)
      : service_(service), queue_(queue) {}

  void run() {
    accept();
    void* tag = nullptr;
    for (bool ok = false; queue_.Next(&tag, &ok);) {
      if (ok) (*static_cast<Step*>(tag))();
      // The producer may leave once all is read. No stream is cleaned up, as a server is for one run.
      if (!ok && tag == &read_) producer_->stream.Finish(grpc::Status::OK, &finished_);
      pump();
    }
  }

 private:
  using Step = std::function<void()>;
  struct Call {
    grpc::GenericServerContext context;
    grpc::GenericServerAsyncReaderWriter stream{&context};
  };

  void accept() {
    Call& call = calls_.emplace_back();
    service_.RequestCall(&call.context, &call.stream, &queue_, &queue_, &accepted_);
  }

  void pump() {
    if (consumer_ != nullptr && !writing_ && !held_.empty()) {
      writing_ = true;
      held_bytes_ -= held_.front().Length();
      consumer_->stream.Write(held_.front(), &written_);
      held_.pop_front();
    }
    if (producer_ != nullptr && !reading_ && held_bytes_ < max_held_bytes) {
      reading_ = true;
      producer_->stream.Read(&request_, &read_);
    }
  }

  grpc::AsyncGenericService& service_;
  grpc::ServerCompletionQueue& queue_;
  std::list<Call> calls_;
  Call* producer_ = nullptr;
  Call* consumer_ = nullptr;
  grpc::ByteBuffer request_;
  std::deque<grpc::ByteBuffer> held_;
  std::size_t held_bytes_ = 0;
  bool reading_ = false;
  bool writing_ = false;

  Step accepted_ = [this] {
    Call& call = calls_.back();
    (call.context.method().ends_with("/Consume") ? consumer_ : producer_) = &call;
    if (consumer_ == &call) {
      writing_ = true;
      call.stream.SendInitialMetadata(&written_);
    }
    accept();
  };
  Step read_ = [this] {
    reading_ = false;
    held_bytes_ += request_.Length();
    held_.emplace_back().Swap(&request_);
  };
  Step written_ = [this] { writing_ = false; };
  Step finished_ = [] {};
};

}  // namespace

int main() {
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  grpc::ServerBuilder builder;
  builder.AddChannelArgument(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, 4 << 20);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, 1 << 20);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
  builder.AddChannelArgument(GRPC_ARG_ENABLE_CHANNELZ, 0);
  int port = 0;
  builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port);
  grpc::AsyncGenericService service;
  builder.RegisterAsyncGenericService(&service);
  const auto queue = builder.AddCompletionQueue();
  const auto server = builder.BuildAndStart();
  if (!server) return 1;
  std::cout << "ready 127.0.0.1:" << port << std::endl;
  Relay(service, *queue).run();
}
