// The relay's clients. They have the C++ client's frames and its way to gRPC, but no lock, second thread,
// confirmation or ack. The mode is the size of a frame in KiB.
#include <stdexcept>

#include "client/src/connection/channel.hpp"
#include "client/src/protocol/frame.hpp"
#include "tests/bench/brokers/relay.hpp"
#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {
namespace {

using detail::Channel;
using EventKind = Channel::Event::Kind;

Channel::Event await(Channel& channel, EventKind wanted) {
  while (true) {
    Channel::Event event = channel.next(detail::never);
    if (event.kind == wanted) return event;
    if (event.kind == EventKind::ended) throw std::runtime_error("the relay has ended the call");
  }
}

class RelayPipeline final : public Pipeline {
 public:
  explicit RelayPipeline(const Run& run)
      : frame_bytes_(std::stoul(run.mode) << 10), paced_(run.pacing.rate > 0), server_(run.relay) {}

  const ServerProcess& server() const override { return server_; }

  void produce(Traffic& traffic) override {
    Channel channel{{.server = server_.address()}};
    channel.open("/fairlane.v1.Broker/PublishStream");
    await(channel, EventKind::opened);
    detail::FrameBuilder builder{"bench", "source"};
    bool writing = false;
    const auto finish_write = [&] {
      if (std::exchange(writing, false)) await(channel, EventKind::written);
    };
    // The next frame is filled while the server makes room for this one.
    const auto send = [&] {
      finish_write();
      writing = builder.messages() != 0;
      if (writing) channel.write(builder.finish().bytes);
      if (paced_) finish_write();
    };
    traffic.produce(
        [&](std::string_view payload) {
          const detail::OutgoingMessage draft{payload, {}, {}};
          char* out = builder.add(draft.batch(), draft.size());
          if (out == nullptr) {
            send();
            builder.start(frame_bytes_, draft.batch(), draft.size());
            out = builder.add(draft.batch(), draft.size());
          }
          draft.encode(out);
        },
        [&] {
          if (paced_) send();
        });
    send();
    finish_write();
    channel.half_close();
    await(channel, EventKind::answered);
  }

  void consume(Traffic& traffic) override {
    Channel channel{{.server = server_.address()}};
    channel.open("/fairlane.v1.Broker/Consume");
    await(channel, EventKind::answered);
    traffic.subscribed();
    do {
      channel.read();
    } while (receive(await(channel, EventKind::received).response.view, traffic));
  }

 private:
  static bool receive(std::string_view request, Traffic& traffic) {
    namespace fields = detail::fields;
    wire::Reader batches(request);
    for (wire::Field batch; batches.next(batch);) {
      if (batch.key != fields::bytes(fields::PublishRequest::batches)) continue;
      wire::Reader messages(batch.bytes);
      for (wire::Field message, payload; messages.next(message);) {
        if (message.key != fields::bytes(fields::Batch::messages)) continue;
        wire::Reader(message.bytes).next(payload);
        if (!traffic.receive(payload.bytes)) return false;
      }
    }
    return true;
  }

  const std::size_t frame_bytes_;
  const bool paced_;
  RelayServer server_;
};

}  // namespace

std::unique_ptr<Pipeline> relay_pipeline(const Run& run) { return std::make_unique<RelayPipeline>(run); }

}  // namespace fairlane::bench
