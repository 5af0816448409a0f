#include "server/frontend/grpc/calls/call.hpp"

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/model/names.hpp"
#include "server/model/partition_names.hpp"

namespace fairlane::frontend {
namespace {

// Requests that are closer than this share a turn of their shard, and so their answers.
constexpr std::chrono::microseconds burst_gap{50};

model::Refusal unknown_caller(const access::Credentials& credentials) {
  const auto& names = credentials.certificate_names;
  if (!credentials.vouched_client.empty()) {
    return {model::Reason::unauthenticated,
            fmt::format("client {} is not in the access file of the broker that has the queue",
                        quote(credentials.vouched_client))};
  }
  return {model::Reason::unauthenticated,
          credentials.token
              ? "the token is not known, or has been revoked; send it as `authorization: Bearer TOKEN`"
          : names.empty()
              ? "this broker needs a token, as `authorization: Bearer TOKEN`, or a client certificate"
              : fmt::format("no client has the certificate name {}", quote(names.front()))};
}

model::Outcome unless_granted(const access::Grant& grant, access::Right right, std::string_view queue) {
  if (grant.may(right, queue)) return std::nullopt;
  const std::string what =
      right == access::Right::see
          ? "any right"
          : fmt::format("the right to {}", access::right_names[static_cast<std::size_t>(right)]);
  return model::Refusal{
      model::Reason::permission_denied,
      fmt::format("client {} does not have {} on queue {}", quote(grant.client), what, quote(queue))};
}

model::Purpose purpose_of(std::string_view rpc, const Caller& caller) {
  using enum model::Purpose;
  if (rpc.starts_with("Publish")) return caller.credentials.internal ? requeue : publish;
  if (rpc == "Consume" || rpc == "Pull") return consume;
  return rpc == "Watch" ? watch_health : administer;
}

}  // namespace

Call::Call(Setup setup)
    : worker_(setup.worker),
      caller_(std::move(setup.caller)),
      stream_(std::move(setup.stream)),
      rpc_(setup.rpc),
      purpose_(purpose_of(rpc_, caller_)) {
  caller_.connection->note_call(+1);
  caller_.connection->note_read(caller_.header_bytes);
}

Call::~Call() {
  caller_.connection->hold(-reported_transit_);
  if (caller_.use) caller_.use->hold(-reported_transit_);
  caller_.connection->note_call(-1);
}

void Call::start() {
  model::Outcome refusal = admit();
  Lock held = lock();
  entered_ = !refusal;
  // Only now, so that a reload either comes before this or finds the call in the registry.
  if (!refusal) refusal = objection();
  if (refusal) end(held, std::move(refusal));
  pump(std::move(held));
}

model::Outcome Call::admit() {
  CallRegistry& registry = worker_.registry;
  if (caller_.nested) return registry.enter(shared_from_this());
  if (caller_.impostor) return not_a_member();
  if (caller_.header_bytes > settings().max_header_bytes) {
    return model::Refusal{
        model::Reason::headers_too_large,
        fmt::format("the call has {} bytes of metadata, and the limit is {} (max_header_bytes)",
                    caller_.header_bytes, settings().max_header_bytes),
        model::Limit::header_bytes};
  }
  if (client().empty() && registry.policy()->authenticates()) return unknown_caller(caller_.credentials);
  if (auto refusal = model::check_client_name(client())) return refusal;
  if (auto refusal = model::check_length("client", client(), settings().max_name_bytes)) return refusal;
  model::Result<net::ConnectionUseRef> use =
      registry.connections.enter(*caller_.connection, client(), purpose_);
  if (auto* refusal = std::get_if<model::Refusal>(&use)) return std::move(*refusal);
  caller_.use = std::get<net::ConnectionUseRef>(std::move(use));
  return registry.enter(shared_from_this());
}

model::Outcome Call::objection() {
  if (const model::Refusal* why = caller_.connection->closing()) return *why;
  if (const model::Refusal* why = caller_.use ? caller_.use->ending() : nullptr) return *why;
  const access::PolicyRef policy = worker_.registry.policy();
  access::GrantRef current = policy->identify(caller_.credentials);
  if (!current || (policy->authenticates() && current->client != client()))
    return unknown_caller(caller_.credentials);
  grant_ = std::move(current);
  for (const Use& use : uses_) {
    if (auto refusal = unless_granted(*grant_, use.right, use.queue)) return refusal;
  }
  return std::nullopt;
}

void Call::review() {
  Lock held = lock();
  if (!entered_ || aborted_ || closed_) return;
  if (model::Outcome refusal = objection()) abort(held, std::move(*refusal));
  // Its connection stays open, so nothing else would end that write.
  const bool stuck = writing_ && caller_.use && caller_.use->ending() != nullptr;
  if (aborted_ || fenced_off()) pump(std::move(held));
  if (stuck) stream_->cancel();
}

void Call::abort(const Lock& lock, model::Refusal why) {
  overrule(lock, std::move(why));
  aborted_ = true;
  // The status may wait for ever behind a write that the client does not read, and its messages must not.
  request_wake(lock);
}

bool Call::fenced_off() const { return partition_ && !aborted_ && !partition_->speaks(); }

void Call::let_go() {
  Lock held = lock();
  held_back_ = false;
  pump(std::move(held));
}

model::Outcome Call::permit(access::Right right, std::string_view queue) {
  const Lock held = lock();
  if (uses_.size() == 2) uses_.erase(uses_.begin());
  uses_.push_back({right, std::string(queue)});
  return aborted_ ? refusal_ : unless_granted(*grant_, right, queue);
}

model::Outcome Call::check_right(access::Right right, std::string_view queue) {
  return unless_granted(*grant(), right, queue);
}

model::Outcome Call::check_dead_letter_target(const std::string& queue, bool exists) {
  if (queue.empty()) return std::nullopt;
  if (auto refusal = model::check_name("dead-letter queue", queue)) return refusal;
  if (auto refusal = check_right(access::Right::publish, queue)) return refusal;
  return settings().auto_create || exists ? std::nullopt : check_right(access::Right::administer, queue);
}

runtime::Broker::Visible Call::allowed(access::Right right) {
  return [grant = grant(), right](std::string_view queue) { return grant->may(right, queue); };
}

access::GrantRef Call::grant() {
  const Lock held = lock();
  return grant_;
}

model::Result<runtime::QueueRef> Call::find_or_create(access::Right right, std::string_view queue) {
  if (auto refusal = permit(right, queue)) return *refusal;
  return worker_.broker.in_cluster() ? find(queue) : worker_.broker.find_or_create(queue, client());
}

model::Result<runtime::QueueRef> Call::find(std::string_view queue) {
  if (!worker_.broker.in_cluster()) return worker_.broker.find(queue);
  if (!caller_.target || model::queue_of(caller_.target->partition) != queue) return model::moved(queue);
  model::Result<runtime::QueueRef> found =
      worker_.broker.find_partition(caller_.target->partition, caller_.target->epoch);
  const Lock held = lock();
  if (const auto* partition = std::get_if<runtime::QueueRef>(&found)) partition_ = *partition;
  return found;
}

void Call::on_request(const Rope& request, const Frame::Owner& owner) {
  Lock held = lock();
  if (ending_ || closed_) return;
  has_request_ = true;
  held.unlock();
  const bool lone = std::chrono::steady_clock::now() - last_request_at_ > burst_gap;
  handle(request, owner);
  // Nothing is likely to follow, so the answer goes out before the next read. It then carries the update of
  // the flow-control window, for which gRPC would otherwise write to the peer by itself.
  if (lone) worker_.port.release();
  last_request_at_ = std::chrono::steady_clock::now();
  held.lock();
  reading_ = false;
  pump(std::move(held));
}

void Call::on_bad_request(model::Refusal refusal) {
  if (released()) return;
  handle_bad_request(std::move(refusal));
  pump(lock());
}

void Call::on_end_of_requests() {
  if (released()) return;
  handle_end_of_requests();
  pump(lock());
}

void Call::on_written(bool ok) {
  if (!ok) return on_closed();
  Lock held = lock();
  if (closed_) return;
  writing_ = false;
  unwritten_bytes_ = 0;
  const bool aborted = aborted_;
  held.unlock();
  aborted ? release() : handle_progress();
  pump(lock());
}

void Call::on_wake() {
  Lock held = lock();
  if (closed_) return;
  waking_ = false;
  const bool aborted = aborted_;
  held.unlock();
  aborted ? release() : handle_progress();
  pump(lock());
}

void Call::on_closed() {
  Lock held = lock();
  if (std::exchange(closed_, true)) return;
  held.unlock();
  release();
}

void Call::release() {
  Lock held = lock();
  if (std::exchange(released_, true)) return;
  entered_ = false;
  const bool blameless = aborted_ || !worker_.registry.serving();
  held.unlock();
  leave();
  handle_close(blameless);
}

// Gives back its places in the limits. It may be called twice.
void Call::leave() {
  worker_.registry.leave(*this);
  Lock held = lock();
  if (caller_.nested || std::exchange(left_, true)) return;
  const std::int64_t may_buffer = may_buffer_;
  const bool early = refusal_ || !finished_;
  held.unlock();
  if (early) caller_.connection->note_dropped(std::max<std::uint64_t>(may_buffer, net::stream_window_bytes));
  if (!caller_.use) return;
  worker_.registry.connections.leave(*caller_.connection, *caller_.use);
  caller_.use->may_buffer(-may_buffer);
}

void Call::shut_down() {
  Lock held = lock();
  end(held, model::shutting_down());
  pump(std::move(held));
}

bool Call::released() {
  const Lock held = lock();
  return released_;
}

void Call::end(const Lock&, model::Outcome refusal) {
  if (!std::exchange(ending_, true)) refusal_ = std::move(refusal);
}

void Call::overrule(const Lock&, model::Refusal refusal) {
  if (finished_ || aborted_) return;
  ending_ = true;
  refusal_ = std::move(refusal);
}

runtime::QueueRef Call::queue_or_refuse(model::Result<runtime::QueueRef> found) {
  if (auto* queue = std::get_if<runtime::QueueRef>(&found)) return std::move(*queue);
  refuse_call(std::get<model::Refusal>(std::move(found)));
  return nullptr;
}

void Call::report_transit() {
  const std::int64_t bytes = static_cast<std::int64_t>(
      held_bytes() + unwritten_bytes_ + (entered_ ? 0 : net::call_bytes + caller_.header_bytes));
  if (bytes == reported_transit_) return;
  const std::int64_t more = bytes - std::exchange(reported_transit_, bytes);
  caller_.connection->hold(more);
  if (caller_.use) caller_.use->hold(more);
}

// A stream that is not being read buffers its window. A first request follows its call at once, so one that
// is still missing may be half sent. After a refusal the figure stands, for leave().
void Call::report_buffering() {
  if (!caller_.use || caller_.nested || refusal_ || left_) return;
  const auto bytes = static_cast<std::int64_t>(!has_request_         ? settings().max_request_bytes
                                               : reading_ || ending_ ? 0
                                                                     : net::stream_window_bytes);
  if (bytes != may_buffer_) caller_.use->may_buffer(bytes - std::exchange(may_buffer_, bytes));
}

// Decides under the lock and acts without it: a write makes system calls, and the other thread must not
// wait for them.
void Call::pump(Lock lock) {
  if (closed_ || finished_) return;
  if (fenced_off()) [[unlikely]]
    abort(lock, runtime::ownership_lapsed(partition_->name));
  const bool wake = !waking_ && std::exchange(wake_wanted_, false);
  std::optional<Headers> headers;
  std::optional<Frame> response;
  bool finish = false;
  if (!writing_ && aborted_) {
    finish = finished_ = released_;
  } else if (!writing_) {
    headers = std::exchange(headers_, std::nullopt);
    if (!headers) response = take_response();
    finish = finished_ = !headers && ending_ && !answers_due();
    writing_ = headers || response;
  }
  const bool read = !reading_ && !ending_ && !held_back_ && wants_request();
  reading_ = reading_ || read;
  waking_ = waking_ || wake;
  entered_ = entered_ && !finish;
  if (response) unwritten_bytes_ = response->size();
  report_transit();
  report_buffering();
  lock.unlock();

  if (response && !caller_.nested) caller_.connection->note_written(response->size());
  if (finish) {
    // Before the client can know, so that it finds its refusal counted and its stream free.
    if (refusal_ && !caller_.nested) worker_.registry.note_refusal(*this, *refusal_);
    leave();
    return stream_->finish(std::move(response), refusal_);
  }
  if (headers) stream_->write_headers(*headers);
  if (response) stream_->write(std::move(*response));
  if (read) stream_->read();
  if (wake) stream_->wake();
}

}  // namespace fairlane::frontend
