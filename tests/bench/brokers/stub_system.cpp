// A client as it is written against stock stubs: generated messages on blocking streams, one message in each
// request, and a channel with no settings.
#include <grpcpp/create_channel.h>
#include <grpcpp/support/sync_stream.h>

#include <future>
#include <stdexcept>

#include "fairlane/v1/broker.pb.h"
#include "grpcpp/impl/codegen/proto_utils.h"
#include "tests/bench/brokers/on_fairlane.hpp"
#include "tests/bench/brokers/relay.hpp"

namespace fairlane::bench {
namespace {

constexpr const char* publish_method = "/fairlane.v1.Broker/PublishStream";
constexpr const char* consume_method = "/fairlane.v1.Broker/Consume";

// It is opened as a generated stub does it, whose types could not read what the relay sends.
template <typename Request, typename Response>
class StubStream {
 public:
  StubStream(const std::string& address, const char* method)
      : channel_(grpc::CreateChannel(address, grpc::InsecureChannelCredentials())),
        stream_(grpc::internal::ClientReaderWriterFactory<Request, Response>::Create(
            channel_.get(), {method, grpc::internal::RpcMethod::BIDI_STREAMING}, &context_)) {}

  void write(const Request& request) {
    if (!stream_->Write(request)) throw std::runtime_error("the stream has ended");
  }
  bool read(Response& response) { return stream_->Read(&response); }
  void drain() {
    for (Response response; read(response);) {
    }
  }
  void half_close() { stream_->WritesDone(); }
  void finish() {
    if (const grpc::Status status = stream_->Finish(); !status.ok())
      throw std::runtime_error(status.error_message());
  }

 private:
  std::shared_ptr<grpc::Channel> channel_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientReaderWriter<Request, Response>> stream_;
};

using PublishStream = StubStream<v1::PublishRequest, v1::PublishResponse>;

void publish_singly(PublishStream& stream, Traffic& traffic) {
  v1::PublishRequest request;
  request.set_queue(queue_name);
  v1::Message& message = *request.add_batches()->add_messages();
  traffic.produce(
      [&](std::string_view payload) {
        message.mutable_payload()->assign(payload);
        stream.write(request);
      },
      [] {});
  stream.half_close();
}

class FairlaneStubs final : public OnFairlane<Traffic> {
 public:
  using OnFairlane::OnFairlane;

  void produce(Traffic& traffic) override {
    PublishStream stream{server_.connection().server, publish_method};
    const std::future<void> confirmations = std::async(std::launch::async, [&] { stream.drain(); });
    publish_singly(stream, traffic);
    confirmations.wait();
    stream.finish();
  }

  // One ack for each response.
  void consume(Traffic& traffic) override {
    StubStream<v1::ConsumeRequest, v1::ConsumeResponse> stream{server_.connection().server, consume_method};
    v1::ConsumeRequest request;
    request.mutable_subscribe()->set_queue(queue_name);
    request.mutable_subscribe()->set_max_in_flight(max_in_flight);
    stream.write(request);
    traffic.subscribed();
    request.Clear();
    v1::TagRange& ack = *request.add_acks();
    ack.set_first(1);
    v1::ConsumeResponse response;
    for (bool more = true; more && stream.read(response);) {
      std::uint64_t count = 0;
      for (const v1::Delivery& delivery : response.deliveries()) {
        for (const v1::Message& message : delivery.messages())
          more = more && traffic.receive(message.payload());
        count += delivery.messages_size();
      }
      ack.set_first(ack.first() + ack.count());
      ack.set_count(count);
      stream.write(request);
    }
    stream.half_close();
    stream.drain();
    stream.finish();
  }

 private:
  static constexpr std::uint32_t max_in_flight = 1000;
};

class RelayStubs final : public Pipeline {
 public:
  explicit RelayStubs(const Run& run) : server_(run.relay) {}

  const ServerProcess& server() const override { return server_; }

  void produce(Traffic& traffic) override {
    PublishStream stream{server_.address(), publish_method};
    publish_singly(stream, traffic);
    stream.finish();
  }

  void consume(Traffic& traffic) override {
    StubStream<v1::ConsumeRequest, v1::PublishRequest> stream{server_.address(), consume_method};
    traffic.subscribed();
    for (v1::PublishRequest request; stream.read(request);) {
      if (!traffic.receive(request.batches(0).messages(0).payload())) return;
    }
  }

 private:
  RelayServer server_;
};

}  // namespace

std::unique_ptr<Pipeline> stub_pipeline(const Run& run) {
  if (run.system == "relay") return std::make_unique<RelayStubs>(run);
  return std::make_unique<FairlaneStubs>(run);
}

}  // namespace fairlane::bench
