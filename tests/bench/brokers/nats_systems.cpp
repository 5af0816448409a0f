// Core NATS and JetStream, through libnats.
#include <deque>
#include <semaphore>

#include "tests/bench/brokers/nats.hpp"
#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {
namespace {

using namespace nats;

constexpr std::int64_t patience_ms = 30'000;
constexpr int io_buffer_bytes = 256 << 10;

using NatsLink = Owned<natsConnection>;
using Feed = Owned<natsSubscription>;

template <typename Load>
class OnNats : public Setup<Load> {
 public:
  explicit OnNats(Run run) : run_(std::move(run)) {}
  const ServerProcess& server() const override { return server_; }

 protected:
  NatsLink connect() const {
    const auto options = server_.options();
    check(natsOptions_SetIOBufSize(options.get(), io_buffer_bytes));
    // libnats would otherwise gather for a millisecond before it sends.
    check(natsOptions_SetSendAsap(options.get(), run_.mode.ends_with("-at-once")));
    return make(natsConnection_Destroy, natsConnection_Connect, options.get());
  }

  const Run run_;
  Server server_;
};

void publish(const NatsLink& connection, const char* to, std::string_view payload) {
  check(natsConnection_Publish(connection.get(), to, payload.data(), static_cast<int>(payload.size())));
}

void flush(const NatsLink& connection) { check(natsConnection_FlushTimeout(connection.get(), patience_ms)); }

// The window bounds what waits in the client, so that the library's own limits need not drop anything.
Feed establish(const NatsLink& connection, Feed subscription) {
  check(natsSubscription_SetPendingLimits(subscription.get(), -1, -1));
  flush(connection);
  return subscription;
}

Owned<natsMsg> next_message(const Feed& subscription) {
  return make(natsMsg_Destroy, natsSubscription_NextMsg, subscription.get(), patience_ms);
}

// For a subscription's closure, which is a function of the payload.
template <typename Handler>
void on_message(natsConnection*, natsSubscription*, natsMsg* message, void* handler) {
  (*static_cast<Handler*>(handler))(payload_of(message));
  natsMsg_Destroy(message);
}

// No callback may outlive its handler.
void end_callbacks(const Feed& subscription) {
  check(natsSubscription_DrainTimeout(subscription.get(), patience_ms));
  check(natsSubscription_WaitForDrainCompletion(subscription.get(), patience_ms));
}

class CorePipeline final : public OnNats<Traffic> {
 public:
  using OnNats::OnNats;

  void produce(Traffic& traffic) override {
    const NatsLink connection = connect();
    traffic.produce([&](std::string_view payload) { publish(connection, subject, payload); }, [] {});
    flush(connection);
  }

  void consume(Traffic& traffic) override {
    run_.mode.starts_with("callback") ? consume_by_callback(traffic) : consume_by_polling(traffic);
  }

 private:
  void consume_by_callback(Traffic& traffic) {
    std::counting_semaphore<> done{0};
    auto handler = [&](std::string_view payload) {
      if (!traffic.receive(payload)) done.release();
    };
    const NatsLink connection = connect();
    const Feed subscription =
        establish(connection, make(natsSubscription_Destroy, natsConnection_Subscribe, connection.get(),
                                   subject, on_message<decltype(handler)>, &handler));
    traffic.subscribed();
    done.acquire();
    end_callbacks(subscription);
  }

  void consume_by_polling(Traffic& traffic) {
    const NatsLink connection = connect();
    const Feed subscription = establish(
        connection, make(natsSubscription_Destroy, natsConnection_SubscribeSync, connection.get(), subject));
    traffic.subscribed();
    while (traffic.receive(payload_of(next_message(subscription).get()))) {
    }
  }
};

// A subject for each source, and a queue group that shares them out message by message.
class CoreMesh final : public OnNats<Crowd> {
 public:
  using OnNats::OnNats;

  void produce(Crowd& crowd) override {
    std::vector<std::string> subjects;
    subjects.reserve(run_.sources);
    for (std::uint32_t source = 0; source < run_.sources; ++source)
      subjects.push_back("b.s" + std::to_string(source));
    crowd.run_producers([&](std::uint32_t index) {
      const NatsLink connection = connect();
      crowd.produce(index, [&](std::string_view payload, std::uint32_t source) {
        publish(connection, subjects[source].c_str(), payload);
      });
      flush(connection);
    });
  }

  void consume(Crowd& crowd) override {
    std::deque<Member> members;
    for (std::uint32_t index = 0; index < run_.consumers; ++index) {
      Member& member = members.emplace_back(Member{crowd, index, connect()});
      member.subscription = establish(member.connection,
                                      make(natsSubscription_Destroy, natsConnection_QueueSubscribe,
                                           member.connection.get(), "b.*", "g", on_message<Member>, &member));
      crowd.subscribed();
    }
    crowd.await_all();
    for (const Member& member : members) end_callbacks(member.subscription);
  }

 private:
  struct Member {
    void operator()(std::string_view payload) const { crowd.receive(index, payload); }

    Crowd& crowd;
    std::uint32_t index;
    NatsLink connection;
    Feed subscription{nullptr, natsSubscription_Destroy};
  };
};

class JetStreamPipeline final : public OnNats<Traffic> {
 public:
  using OnNats::OnNats;

  void prepare() override { add_work_queue(context_of(connect()).get(), run_.medium); }
  std::uint64_t unacked() override { return stored_messages(context_of(connect()).get()); }

  void produce(Traffic& traffic) override {
    const NatsLink connection = connect();
    const Owned<jsCtx> context = context_of(connection);
    const auto publish_async = [&](std::string_view payload) {
      check(
          js_PublishAsync(context.get(), subject, payload.data(), static_cast<int>(payload.size()), nullptr));
    };
    traffic.produce(publish_async, [] {});
    jsPubOptions options;
    jsPubOptions_Init(&options);
    options.MaxWait = patience_ms;
    check(js_PublishAsyncComplete(context.get(), &options));
  }

  void consume(Traffic& traffic) override {
    const NatsLink connection = connect();
    const Owned<jsCtx> context = context_of(connection);
    // A work queue accepts no other policy than an ack for each message.
    jsSubOptions options;
    jsSubOptions_Init(&options);
    options.Config.AckPolicy = js_AckExplicit;
    options.Config.MaxAckPending = static_cast<std::int64_t>(2 * run_.pacing.window);
    options.Config.Durable = "w";
    const bool pull = run_.mode == "pull";
    const Feed subscription =
        establish(connection, pull ? make(natsSubscription_Destroy, js_PullSubscribe, context.get(), subject,
                                          "w", nullptr, &options, nullptr)
                                   : make(natsSubscription_Destroy, js_SubscribeSync, context.get(), subject,
                                          nullptr, &options, nullptr));
    traffic.subscribed();
    while (pull ? handle_fetch(traffic, subscription) : handle(traffic, next_message(subscription).get())) {
    }
  }

 private:
  static Owned<jsCtx> context_of(const NatsLink& connection) {
    return make(jsCtx_Destroy, natsConnection_JetStream, connection.get(), nullptr);
  }

  static bool handle(Traffic& traffic, natsMsg* message) {
    if (traffic.receive(payload_of(message))) {
      check(natsMsg_Ack(message, nullptr));
      return true;
    }
    // Acks are applied in order, so the answer to the last one covers them all.
    jsOptions options;
    jsOptions_Init(&options);
    options.Wait = patience_ms;
    check(natsMsg_AckSync(message, &options, nullptr));
    return false;
  }

  bool handle_fetch(Traffic& traffic, const Feed& subscription) {
    natsMsgList list{};
    const Owned<natsMsgList> owner{&list, natsMsgList_Destroy};
    // A fetch waits until it is full, so it must not reach past the end of the producer's batch.
    const auto wanted = static_cast<int>(run_.pacing.batch - fetched_ % run_.pacing.batch);
    check(natsSubscription_Fetch(&list, subscription.get(), wanted, patience_ms, nullptr));
    fetched_ += list.Count;
    for (int i = 0; i < list.Count; ++i) {
      if (!handle(traffic, list.Msgs[i])) return false;
    }
    return true;
  }

  std::uint64_t fetched_ = 0;
};

}  // namespace

std::unique_ptr<Pipeline> core_nats_pipeline(const Run& run) { return std::make_unique<CorePipeline>(run); }

std::unique_ptr<Pipeline> jetstream_pipeline(const Run& run) {
  return std::make_unique<JetStreamPipeline>(run);
}

std::unique_ptr<Mesh> core_nats_mesh(const Run& run) { return std::make_unique<CoreMesh>(run); }

}  // namespace fairlane::bench
