#include "server/cluster/remote/remote_host.hpp"

#include "server/cluster/remote/remote_partition.hpp"
#include "server/cluster/remote/reports.hpp"

namespace fairlane::cluster {
namespace {

constexpr std::chrono::milliseconds stop_check_interval{2};
// The other side gives a consumer that has half-closed a second, and then syncs its acks.
constexpr std::chrono::seconds finishing_time{5};

// For a broker that is not in the map, or a loop that is closed.
class FailedCall final : public ForwardedCall {
 public:
  explicit FailedCall(service::EventLoop& loop) : loop_(loop) {}

 private:
  void begin() override {
    loop_.post([this, self = shared_from_this()] {
      on_end(model::Refusal{model::Reason::owner_unavailable, ""});
    });
  }
  void begin_write(model::Frame) override {}
  void begin_half_close() override {}
  void begin_read() override {}
  void break_off() override {}

  service::EventLoop& loop_;
};

}  // namespace

model::Result<std::unique_ptr<service::Partition>> RemoteHost::open(const service::ContextRef& context,
                                                                    service::PartitionAddress address) {
  const std::uint64_t epoch = address.epoch;
  return remote_partition(*this, context, {std::move(address), epoch});
}

void RemoteHost::report(const service::ContextRef& context, std::vector<service::PartitionAddress> partitions,
                        model::Detail detail, std::uint64_t revision, Reported done) {
  const Target target{{partitions.front().broker}, revision};
  model::Frame request(encode_inspection(partitions, detail).SerializeAsString());
  ask(*context, target, "/fairlane.cluster.v1.Peer/Inspect", std::move(request),
      [partitions = std::move(partitions),
       done = std::move(done)](const model::Result<model::Frame>& answer) {
        const auto response = parse_answer<v1::InspectResponse>(answer);
        done(response.ok() ? decode_reports(partitions, *response)
                           : std::vector<model::PartitionReport>(partitions.size(), {response.refusal()}));
      });
}

ForwardedCallRef RemoteHost::dial(const service::Caller& caller, const Target& target, const char* path) {
  const MapRef map = cluster_.map();
  const auto member = map->members.find(target.partition.broker);
  if (member == map->members.end()) return nullptr;
  v1::Forwarding forwarding;
  forwarding.set_client(caller.client);
  forwarding.set_source(caller.default_source);
  forwarding.set_internal(caller.credentials.internal);
  forwarding.set_partition(target.partition.name);
  forwarding.set_epoch(target.partition.epoch);
  forwarding.set_turn(target.revision);
  forwarding.set_drop_when_silent(caller.drop_when_silent);
  forwarding.set_sparse_sequences(caller.sparse_sequences);
  if (caller.only_group) forwarding.set_only_group(*caller.only_group);
  forwarded_calls.fetch_add(1, std::memory_order_relaxed);
  return dialer_.dial({member->second.address(), cluster_.peer_tls(), caller.client}, path,
                      cluster_.metadata_for(forwarding));
}

ForwardedCallRef RemoteHost::call(service::Context& context, const Target& target, const char* path,
                                  ForwardedCall::Events events) {
  ForwardedCallRef call = dial(context.caller, target, path);
  if (!call) call = std::make_shared<FailedCall>(loop_);
  calls_.insert(call);
  context.track(call);
  call->start(std::move(events), context.account,
              [this, weak = std::weak_ptr(call)] { calls_.erase(weak.lock()); });
  return call;
}

void RemoteHost::ask(service::Context& context, const Target& target, const char* path, model::Frame request,
                     service::Done<model::Frame> done) {
  struct Exchange {
    std::weak_ptr<ForwardedCall> call;
    model::Frame response;
  };
  const auto exchange = std::make_shared<Exchange>();
  const auto received = [exchange](model::Frame response) {
    exchange->response = std::move(response);
    exchange->call.lock()->read();
  };
  const auto ended = [exchange, done = std::move(done)](model::Outcome refusal) {
    refusal ? done(std::move(*refusal)) : done(std::move(exchange->response));
  };
  const ForwardedCallRef asking = call(context, target, path, {.response = received, .end = ended});
  exchange->call = asking;
  send(*asking, std::move(request));
}

void RemoteHost::send(ForwardedCall& call, model::Frame request) {
  forwarded_requests.fetch_add(1, std::memory_order_relaxed);
  call.send(std::move(request));
}

void RemoteHost::let_finish(const ForwardedCallRef& call) {
  if (call->finished()) return;
  call->let_finish();
  loop_.after(finishing_time, [weak = std::weak_ptr(call)] {
    if (const ForwardedCallRef slow = weak.lock()) slow->abandon();
  });
}

void RemoteHost::stop(model::Time deadline, const std::function<void()>& stopped) {
  if (!calls_.empty() && std::chrono::steady_clock::now() < deadline) {
    loop_.after(stop_check_interval, [=, this] { stop(deadline, stopped); });
    return;
  }
  for (const ForwardedCallRef& call : std::vector(calls_.begin(), calls_.end())) call->abandon();
  stopped();
}

}  // namespace fairlane::cluster
