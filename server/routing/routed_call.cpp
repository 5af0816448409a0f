#include "server/routing/routed_call.hpp"

#include "server/model/names.hpp"

namespace fairlane::routing {
namespace {

using namespace std::chrono_literals;

constexpr auto move_retry = 10ms;
constexpr auto move_patience = 5s;

}  // namespace

Frame frame_of(const Rope& bytes, const Frame::Owner& owner) {
  Frame frame;
  frame.append(bytes, owner);
  return frame;
}

std::string flatten(const Frame& frame) {
  std::string bytes;
  frame.for_each_part([&](std::string_view part) { bytes += part; });
  return bytes;
}

void RoutedCall::shut_down() {
  router_.loop->post(guarded([this] { wind_up(); }));
}

void RoutedCall::handle(const Rope& request, const Frame::Owner& owner) {
  {
    const Lock held = lock();
    wants_request_ = false;
  }
  if (!over_) take(request, owner);
  count_held();
}

void RoutedCall::handle_end_of_requests() {
  if (!over_) no_more_requests();
}

void RoutedCall::handle_bad_request(model::Refusal refusal) {
  if (!over_) bad_request(std::move(refusal));
}

void RoutedCall::handle_progress() {
  if (over_) return;
  // The next response leaves first, so that the subclass sees room for another.
  pump(lock());
  progressed();
}

void RoutedCall::handle_close(bool blameless) { release_legs(!blameless); }

void RoutedCall::release_legs(bool lost) {
  over_ = true;
  for (const LegRef& leg : std::exchange(legs_, {})) {
    if (!leg->ended()) release_leg(leg, lost);
  }
  kept_bytes_ = 0;
  count_held();
}

void RoutedCall::count_held() {
  std::erase_if(legs_, [](const LegRef& leg) { return leg->ended(); });
  std::uint64_t bytes = kept_bytes_;
  for (const LegRef& leg : legs_) bytes += leg->held_bytes();
  Lock held = lock();
  if (std::exchange(leg_bytes_, bytes) != bytes) pump(std::move(held));
}

void RoutedCall::read_more() {
  Lock held = lock();
  if (!std::exchange(wants_request_, true)) pump(std::move(held));
}

void RoutedCall::respond_with_headers(Headers headers) {
  Lock held = lock();
  send_headers(held, std::move(headers));
  pump(std::move(held));
}

void RoutedCall::respond(Frame response) {
  Lock held = lock();
  response_bytes_ += response.size();
  responses_.push_back(std::move(response));
  pump(std::move(held));
}

void RoutedCall::respond_anew(Frame response) {
  {
    const Lock held = lock();
    responses_.clear();
    response_bytes_ = 0;
  }
  respond(std::move(response));
}

std::optional<Frame> RoutedCall::take_response() {
  if (responses_.empty()) return std::nullopt;
  Frame response = std::move(responses_.front());
  responses_.pop_front();
  response_bytes_ -= response.size();
  return response;
}

bool RoutedCall::responses_wait() {
  const Lock held = lock();
  return !responses_.empty();
}

bool RoutedCall::all_written() {
  const Lock held = lock();
  return responses_.empty() && !writing(held);
}

void RoutedCall::finish(Outcome outcome, std::optional<Frame> last_response) {
  if (over_) return;
  release_legs(false);
  Lock held = lock();
  if (last_response) response_bytes_ += responses_.emplace_back(std::move(*last_response)).size();
  end(held, std::move(outcome));
  pump(std::move(held));
}

bool RoutedCall::refuses(Outcome refusal) {
  if (!refusal) return false;
  finish(std::move(refusal));
  return true;
}

bool RoutedCall::outwaits(const model::Refusal& refusal, std::function<void()> again) {
  if (refusal.reason != model::Reason::moved || !worker_.registry.serving()) return false;
  const model::Time now = std::chrono::steady_clock::now();
  // A stream may meet another move much later.
  if (!patient_until_ || now > *patient_until_ + move_patience) patient_until_ = now + move_patience;
  if (now >= *patient_until_) return false;
  after(move_retry, std::move(again));
  return true;
}

void RoutedCall::change(cluster::Cluster::Edit edit, std::function<void()> then,
                        std::function<void(model::Refusal)> otherwise) {
  auto done =
      guarded([this, edit, then = std::move(then), otherwise = std::move(otherwise)](model::Outcome refusal) {
        if (!refusal) return then();
        if (outwaits(*refusal, [this, edit, then, otherwise] { change(edit, then, otherwise); })) return;
        otherwise ? otherwise(std::move(*refusal)) : finish(std::move(refusal));
      });
  router_.cluster.change(
      std::move(edit), [loop = router_.loop, done = std::move(done)](model::Outcome refusal) mutable {
        loop->post(
            [done = std::move(done), refusal = std::move(refusal)]() mutable { done(std::move(refusal)); });
      });
}

void RoutedCall::refresh(std::function<void()> then) {
  if (!router_.cluster.follows_etcd()) return then();
  const auto anyway = [then](const model::Refusal&) { then(); };
  change([](cluster::Change&) { return model::Outcome(); }, std::move(then), anyway);
}

void RoutedCall::resolve(access::Right right, const std::string& queue, Missing missing,
                         std::function<void(const RecordRef&)> then,
                         std::function<void(model::Refusal)> otherwise) {
  if (!otherwise) otherwise = [this](model::Refusal refusal) { finish(std::move(refusal)); };
  Outcome refusal = model::check_name("queue", queue);
  if (!refusal) refusal = permit(right, queue);
  if (refusal) return otherwise(std::move(*refusal));
  if (const RecordRef record = router_.map()->find(queue)) return then(record);

  // Another broker may just have created it.
  const bool creates = missing == Missing::create && !caller_.credentials.internal;
  change(
      [&rules = router_.cluster.rules(), queue, creates, client = client()](cluster::Change& change) {
        if (creates) return rules.create_if_missing(change, queue, client);
        return change.map().find(queue) ? model::Outcome() : model::unknown_queue(queue);
      },
      [this, queue, then = std::move(then), otherwise] {
        const RecordRef record = router_.map()->find(queue);
        record ? then(record) : otherwise(model::deleted(queue));
      },
      otherwise);
}

RecordRef RoutedCall::latest(const QueueRecord& record) {
  const RecordRef found = router_.map()->find(record.config.name);
  const bool same = found && found->config.generation == record.config.generation &&
                    found->partitions.size() == record.partitions.size();
  return same ? found : nullptr;
}

model::Refusal RoutedCall::blame(const QueueRecord& record, std::uint32_t partition, model::Refusal refusal) {
  using model::Reason;
  // A broker that has just joined is known to the others a moment later.
  if (refusal.reason == Reason::not_a_member) return model::moved(record.config.name);
  const bool own = record.partitions[partition].owner() == router_.cluster.name();
  if (refusal.reason != Reason::owner_unavailable && (refusal.reason != Reason::shutting_down || own))
    return refusal;
  return cluster::owner_down(*router_.map(), record, partition, refusal.message);
}

LegRef RoutedCall::open(const Router::Target& target, const frontend::Method& method, Leg::Events events) {
  if (events.headers) events.headers = guarded(std::move(events.headers));
  if (events.response) events.response = guarded(std::move(events.response));
  if (events.room) events.room = guarded(std::move(events.room));
  events.end = guarded(std::move(events.end));
  return legs_.emplace_back(router_.open(target, method, caller_, std::move(events)));
}

LegRef RoutedCall::open(const RecordRef& record, std::uint32_t partition, const frontend::Method& method,
                        Leg::Events events) {
  events.end = [this, record, partition, end = std::move(events.end)](Outcome outcome) {
    end(outcome ? Outcome(blame(*record, partition, std::move(*outcome))) : std::nullopt);
  };
  const cluster::v1::Partition& where = record->partitions[partition];
  return open(
      {where.owner(), frontend::PartitionTarget{record->name_of(partition), where.epoch()}, where.epoch()},
      method, std::move(events));
}

void RoutedCall::ask(const RecordRef& record, std::uint32_t partition, const frontend::Method& method,
                     Frame request, std::function<void(Answer)> then) {
  const RecordRef current = latest(*record);
  if (!current)
    return router_.loop->post(guarded([then, record] { then(model::deleted(record->config.name)); }));
  const LegRef leg = exchange(
      [&](Leg::Events events) { return open(current, partition, method, std::move(events)); },
      [this, record, partition, &method, request, then = std::move(then)](Answer answer) {
        const auto* refusal = std::get_if<model::Refusal>(&answer);
        if (refusal == nullptr ||
            !outwaits(*refusal, [=, this, &method] { ask(record, partition, method, request, then); }))
          then(std::move(answer));
      });
  router_.send(*leg, std::move(request));
}

LegRef RoutedCall::exchange(const std::function<LegRef(Leg::Events)>& open_leg,
                            std::function<void(Answer)> then) {
  struct State {
    std::weak_ptr<Leg> leg;
    Frame response;
  };
  const auto state = std::make_shared<State>();
  const auto received = [state](Frame response) {
    state->response = std::move(response);
    state->leg.lock()->read();
  };
  const auto ended = [state, then = std::move(then)](Outcome outcome) {
    then(outcome ? Answer(std::move(*outcome)) : std::move(state->response));
  };
  LegRef leg = open_leg({.response = received, .end = ended});
  state->leg = leg;
  return leg;
}

void RoutedUnary::take(const Rope& request, const Frame::Owner& owner) {
  serving_ = true;
  kept_bytes_ = request.size();
  serve(std::make_shared<FrameReading>(frame_of(request, owner)));
}

void RoutedUnary::reply(Frame response) { finish(std::nullopt, std::move(response)); }

void RoutedUnary::pass_on(Answer answer) {
  auto* response = std::get_if<Frame>(&answer);
  response != nullptr ? reply(std::move(*response)) : finish(std::get<model::Refusal>(std::move(answer)));
}

bool RoutedUnary::accepts(Answer& answer, google::protobuf::Message& response) {
  if (auto* refusal = std::get_if<model::Refusal>(&answer)) return !refuses(std::move(*refusal));
  return response.ParseFromString(flatten(std::get<Frame>(answer))) ||
         !refuses(model::Refusal{model::Reason::owner_unavailable,
                                 "the answer of the queue's broker is malformed"});
}

void RoutedUnary::ask_each(const RecordRef& record, std::vector<std::pair<std::uint32_t, Frame>> requests,
                           const frontend::Method& method, std::function<void(std::vector<Answer>&)> then) {
  struct Gathering {
    std::vector<Answer> answers;
    std::size_t missing;
    std::function<void(std::vector<Answer>&)> then;
  };
  const auto all = std::make_shared<Gathering>(
      Gathering{std::vector<Answer>(requests.size()), requests.size(), std::move(then)});
  for (std::size_t i = 0; i < requests.size(); ++i) {
    ask(record, requests[i].first, method, std::move(requests[i].second), [all, i](Answer answer) {
      all->answers[i] = std::move(answer);
      if (--all->missing == 0) all->then(all->answers);
    });
  }
}

}  // namespace fairlane::routing
