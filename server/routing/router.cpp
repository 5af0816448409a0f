#include "server/routing/router.hpp"

#include "server/routing/pipe.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::routing {
namespace {

using namespace std::chrono_literals;

// A broker hears of a new queue from its watch, maybe just after the first call for it.
constexpr auto turn_poll = 2ms;
constexpr auto turn_patience = 3s;
// The other side gives a consumer that has half-closed a second, and then syncs its acks.
constexpr auto finishing_time = 5s;

// For a broker that is not in the map, or a loop that is closed.
class DeadLeg final : public Leg {
 public:
  explicit DeadLeg(LoopRef loop) : Leg(Where::local), loop_(std::move(loop)) {}

 private:
  void begin() override {
    loop_->post([this, self = shared_from_this()] {
      on_end(model::Refusal{model::Reason::owner_unavailable, ""});
    });
  }
  void begin_write(Frame) override {}
  void begin_half_close() override {}
  void begin_read() override {}
  void break_off() override {}

  const LoopRef loop_;
};

void take_over(const cluster::v1::Forwarding& forwarding, frontend::Caller& caller) {
  caller.client = forwarding.client();
  caller.default_source = forwarding.source();
  caller.credentials = {.vouched_client = forwarding.client(), .internal = forwarding.internal()};
  caller.drop_when_silent = forwarding.drop_when_silent();
  caller.sparse_sequences = forwarding.sparse_sequences();
  if (forwarding.has_only_group()) caller.only_group = forwarding.only_group();
  caller.target = {forwarding.partition(), forwarding.epoch()};
}

}  // namespace

const cluster::MapRef& Router::map() {
  if (const std::uint64_t version = cluster.version(); std::exchange(map_version_, version) != version)
    map_ = cluster.map();
  return map_;
}

CallRef Router::receive(const frontend::Method& method, Setup setup,
                        std::optional<std::string_view> forwarding) {
  if (!forwarding) {
    const auto* route = std::ranges::find(client_routes, method.rpc(), &Route::rpc);
    return route != client_routes.end() ? route->create(*this, std::move(setup))
                                        : method.create(std::move(setup));
  }
  const std::optional<access::Digest>& token = setup.caller.credentials.token;
  cluster::v1::Forwarding forwarded;
  setup.caller.impostor =
      !token || !map()->has_member(*token) || frontend::parse(*forwarding, forwarded).has_value();
  if (setup.caller.impostor) return frontend::members_only_call(std::move(setup));
  take_over(forwarded, setup.caller);
  return serve_here(method, std::move(setup), forwarded.turn());
}

CallRef Router::serve_here(const frontend::Method& method, Setup setup, std::uint64_t turn) {
  // Only those that are about one partition leave the directory of queues to the cluster.
  const bool changes_directory = method.create == frontend::create_queue_call ||
                                 method.create == frontend::update_queue_call ||
                                 method.create == frontend::delete_queue_call;
  CallRef call = method.rpc() == "Inspect" ? serve_inspect(*this, std::move(setup))
                 : method.rpc() == "Fetch" ? serve_fetch(*this, std::move(setup))
                 : changes_directory       ? frontend::members_only_call(std::move(setup))
                                           : method.create(std::move(setup));
  if (has_applied(turn)) return call;
  call->hold_back();
  loop->post(
      [this, call, turn] { let_go_at_turn(call, turn, std::chrono::steady_clock::now() + turn_patience); });
  return call;
}

// Without etcd there is nothing to wait for.
bool Router::has_applied(std::uint64_t turn) const {
  return worker_.broker.ownership().applied() >= turn || !cluster.follows_etcd();
}

void Router::let_go_at_turn(const CallRef& call, std::uint64_t turn, model::Time deadline) {
  if (has_applied(turn) || std::chrono::steady_clock::now() >= deadline) return call->let_go();
  loop->after(turn_poll, [this, call, turn, deadline] { let_go_at_turn(call, turn, deadline); });
}

LegRef Router::open(const Target& target, const frontend::Method& method, const frontend::Caller& caller,
                    Leg::Events events) {
  if (target.broker != cluster.name()) return start(dial(target, method, caller), std::move(events));
  frontend::Caller nested = caller;
  nested.nested = true;
  nested.header_bytes = 0;
  nested.target = target.target;
  const auto create = [&](std::unique_ptr<frontend::Stream> stream) {
    return serve_here(method, {worker_, std::move(stream), method.rpc(), std::move(nested)}, target.turn);
  };
  return start(open_pipe(loop, create), std::move(events));
}

LegRef Router::dial(const Target& target, const frontend::Method& method, const frontend::Caller& caller) {
  const auto member = map()->members.find(target.broker);
  if (member == map_->members.end()) return nullptr;
  cluster::v1::Forwarding forwarding;
  forwarding.set_client(caller.client);
  forwarding.set_source(caller.default_source);
  forwarding.set_internal(caller.credentials.internal);
  forwarding.set_turn(target.turn);
  forwarding.set_drop_when_silent(caller.drop_when_silent);
  forwarding.set_sparse_sequences(caller.sparse_sequences);
  if (caller.only_group) forwarding.set_only_group(*caller.only_group);
  if (target.target) {
    forwarding.set_partition(target.target->partition);
    forwarding.set_epoch(target.target->epoch);
  }
  counts_.calls.fetch_add(1, std::memory_order_relaxed);
  return loop->dial({member->second.address(), cluster.peer_tls(), caller.client}, method.path,
                    cluster.metadata_for(forwarding));
}

LegRef Router::start(LegRef leg, Leg::Events events) {
  if (!leg) leg = std::make_shared<DeadLeg>(loop);
  legs_.insert(leg);
  leg->start(std::move(events), [this, weak = std::weak_ptr(leg)] { legs_.erase(weak.lock()); });
  return leg;
}

void Router::send(Leg& leg, Frame request) {
  if (leg.remote()) counts_.requests.fetch_add(1, std::memory_order_relaxed);
  leg.send(std::move(request));
}

void Router::let_finish(const LegRef& leg) {
  if (leg->ended()) return;
  leg->let_finish();
  loop->after(finishing_time, [weak = std::weak_ptr(leg)] {
    if (const LegRef slow = weak.lock()) slow->cancel();
  });
}

void Router::publish(const std::string& client, Frame request, core::Publisher::WhenFull when_full,
                     std::optional<model::GroupNumber> only_group, runtime::Forwarder::Done done) {
  const auto create = [&](std::unique_ptr<frontend::Stream> stream) {
    Setup setup{worker_,
                std::move(stream),
                "Publish",
                {.client = client,
                 .credentials = {.vouched_client = client, .internal = true},
                 .connection = std::make_shared<net::Connection>(),
                 .only_group = only_group,
                 .nested = true}};
    return (when_full == core::Publisher::WhenFull::pause ? route_publish_stream : route_publish)(
        *this, std::move(setup));
  };
  const LegRef leg = start(open_pipe(loop, create), {.end = std::move(done)});
  leg->send(std::move(request));
  leg->half_close();
}

void Router::stop(model::Time deadline) {
  if (!legs_.empty() && std::chrono::steady_clock::now() < deadline)
    return loop->after(turn_poll, [this, deadline] { stop(deadline); });
  for (const LegRef& leg : std::vector(legs_.begin(), legs_.end())) leg->cancel();
  loop->close();
}

}  // namespace fairlane::routing
