#include "server/frontend/grpc/calls/call.hpp"

#include <fmt/core.h>

#include "server/model/names.hpp"

namespace fairlane::frontend {
namespace {

// Requests that are closer than this share a cycle of their shard, and so their answers.
constexpr std::chrono::microseconds burst_gap{50};

}  // namespace

class Call::Account final : public service::TransitAccount {
 public:
  Account(const net::Connections& all, net::ConnectionRef its_connection)
      : connections(all), connection(std::move(its_connection)) {}

  void hold(std::int64_t bytes) override {
    connection->hold(bytes);
    if (use) use->hold(bytes);
  }
  bool short_of_memory() const override { return connections.short_of_memory(); }

  const net::Connections& connections;
  const net::ConnectionRef connection;
  // Set when the call is admitted, before it holds anything.
  net::ConnectionUseRef use;
};

Call::Call(CallSetup setup)
    : thread_(setup.thread),
      stream_(std::move(setup.stream)),
      method_(setup.method),
      caller_(std::move(setup.caller)),
      account_(std::make_shared<Account>(thread_.registry.connections, caller_.connection)),
      context_(std::make_shared<service::Context>(thread_.worker, caller_, account_)),
      held_(account_) {
  caller_.connection->note_call(+1);
  caller_.connection->note_read(caller_.header_bytes);
}

Call::~Call() { caller_.connection->note_call(-1); }

Purpose Call::purpose() const {
  return method_.purpose == Purpose::publish && caller_.credentials.internal ? Purpose::requeue
                                                                             : method_.purpose;
}

Outcome Call::scan(const Rope& request, const Frame::Owner& owner,
                   const std::function<void(const PublishRequestRef&)>& use,
                   wire::PublishScanner::Depth depth) {
  wire::PublishScanner& scanner = caller_.credentials.internal ? thread_.unlimited_scanner : thread_.scanner;
  Outcome refusal = scanner.scan(request, owner, depth);
  if (!refusal) use(scanner.request());
  scanner.release();
  return refusal;
}

void Call::start() {
  context_->check_thread();
  if (method_.callers == Method::Callers::anybody) return pump(lock());
  Outcome refusal = admit();
  Lock held = lock();
  if (!refusal) admission_ = Admission::admitted;
  // Only now, so that a reload either comes before this or finds the call in the registry.
  if (!refusal) refusal = objection();
  if (refusal) end(held, std::move(refusal));
  pump(std::move(held));
}

Outcome Call::admit() {
  CallRegistry& registry = thread_.registry;
  const std::string& client = caller_.client;
  if (caller_.impostor) return not_a_member();
  if (caller_.header_bytes > settings().max_header_bytes) {
    return Refusal{Reason::headers_too_large,
                   fmt::format("the call has {} bytes of metadata, and the limit is {} (max_header_bytes)",
                               caller_.header_bytes, settings().max_header_bytes),
                   Limit::header_bytes};
  }
  if (client.empty() && registry.policy()->authenticates())
    return service::unknown_caller(caller_.credentials);
  if (auto refusal = check_client_name(client)) return refusal;
  if (auto refusal = check_length("client", client, settings().max_name_bytes)) return refusal;
  Result<net::ConnectionUseRef> use = registry.connections.enter(*caller_.connection, client, purpose());
  if (!use.ok()) return use.refusal();
  account_->use = std::move(*use);
  return registry.enter(shared_from_this());
}

Outcome Call::objection() {
  if (const Refusal* why = caller_.connection->closing()) return *why;
  if (const Refusal* why = account_->use ? account_->use->ending() : nullptr) return *why;
  return context_->rights.review(*thread_.registry.policy());
}

void Call::review() {
  Lock held = lock();
  if (admission_ != Admission::admitted || stage_ >= Stage::aborting) return;
  Outcome refusal = objection();
  if (!refusal) {
    if (thread_.worker.catalog.clustered()) context_->check_ownership();
    return;
  }
  stage_ = Stage::aborting;
  outcome_ = std::move(refusal);
  // The status may wait for ever behind a write that the client does not read, and its messages must not.
  request_progress(held);
  // Its connection stays open, so nothing else would end that write.
  const bool stuck = writing_ && account_->use && account_->use->ending() != nullptr;
  held.unlock();
  if (stuck) stream_->cancel();
}

void Call::shut_down() {
  context_->post([self = shared_from_this()] {
    self->handle_shutdown();
    self->pump(self->lock());
  });
}

void Call::on_request(const Rope& request, const Frame::Owner& owner) {
  context_->check_thread();
  Lock held = lock();
  if (stage_ != Stage::open) return;
  input_ = Input::reading;
  held.unlock();
  const bool lone = std::chrono::steady_clock::now() - last_request_at_ > burst_gap;
  handle(request, owner);
  // Nothing is likely to follow, so the answer goes out before the next read. It then carries the update of
  // the flow-control window, for which gRPC would otherwise write to the peer by itself.
  if (lone) thread_.worker.sender.release();
  last_request_at_ = std::chrono::steady_clock::now();
  held.lock();
  input_ = Input::idle;
  pump(std::move(held));
}

void Call::on_bad_request(Refusal refusal) {
  if (context_->closed()) return;
  handle_bad_request(std::move(refusal));
  pump(lock());
}

void Call::on_end_of_requests() {
  if (context_->closed()) return;
  handle_end_of_requests();
  pump(lock());
}

void Call::on_written(bool ok) {
  if (!ok) return on_closed();
  {
    const Lock held = lock();
    writing_ = false;
    writing_bytes_ = 0;
  }
  progress();
}

void Call::request_progress(const Lock&) {
  if (std::exchange(progress_requested_, true)) return;
  context_->post([self = shared_from_this()] { self->progress(); });
}

void Call::progress() {
  Lock held = lock();
  progress_requested_ = false;
  const Stage stage = stage_;
  held.unlock();
  if (stage == Stage::aborting) release(/*blameless=*/true);
  if (stage < Stage::aborting) handle_progress();
  pump(lock());
}

void Call::on_closed() {
  Lock held = lock();
  const bool blameless =
      std::exchange(stage_, Stage::closed) == Stage::aborting || !thread_.registry.serving();
  held.unlock();
  release(blameless);
}

// Ends the service's work for the call.
void Call::release(bool blameless) {
  if (context_->closed()) return;
  leave();
  handle_close(blameless);
  context_->close();
}

// Gives back its places in the limits. It may be called twice.
void Call::leave() {
  thread_.registry.leave(*this);
  Lock held = lock();
  if (std::exchange(admission_, Admission::left) == Admission::left) return;
  const std::int64_t may_buffer = may_buffer_;
  const bool early = outcome_ || stage_ != Stage::finished;
  held.unlock();
  if (early) caller_.connection->note_dropped(std::max<std::uint64_t>(may_buffer, net::stream_window_bytes));
  if (!account_->use) return;
  thread_.registry.connections.leave(*caller_.connection, *account_->use);
  account_->use->may_buffer(-may_buffer);
}

void Call::end(const Lock&, Outcome outcome) {
  if (stage_ != Stage::open) return;
  stage_ = Stage::ending;
  outcome_ = std::move(outcome);
}

void Call::report_memory() {
  // The registry counts the call itself for as long as it is admitted.
  const bool counted = admission_ == Admission::admitted && stage_ != Stage::finished;
  held_.set(unsent_bytes() + writing_bytes_ + (counted ? 0 : net::call_bytes + caller_.header_bytes));

  // A stream that is not being read buffers its window. A first request follows its call at once, so one that
  // is still missing may be half sent. After a refusal the figure stands, for leave().
  if (!account_->use || outcome_ || admission_ == Admission::left) return;
  const auto bytes = static_cast<std::int64_t>(input_ <= Input::reading_first ? settings().max_request_bytes
                                               : input_ == Input::reading || stage_ != Stage::open
                                                   ? 0
                                                   : net::stream_window_bytes);
  if (bytes != may_buffer_) account_->use->may_buffer(bytes - std::exchange(may_buffer_, bytes));
}

// Decides under the lock and acts without it: a write makes system calls, and the other thread must not wait
// for them.
void Call::pump(Lock lock) {
  if (stage_ >= Stage::finished) return;
  std::optional<wire::Metadata> headers;
  std::optional<Frame> response;
  bool finish = false;
  if (!writing_ && stage_ == Stage::aborting) {
    finish = context_->closed();
  } else if (!writing_) {
    headers = std::exchange(headers_, std::nullopt);
    if (!headers) response = take_response();
    finish = !headers && stage_ == Stage::ending && !answers_due();
    writing_ = headers || response;
  }
  const bool read =
      stage_ == Stage::open && (input_ == Input::unread || input_ == Input::idle) && wants_request();
  if (read) input_ = input_ == Input::unread ? Input::reading_first : Input::reading;
  if (finish) stage_ = Stage::finished;
  if (response) writing_bytes_ = response->size();
  report_memory();
  lock.unlock();

  if (response) caller_.connection->note_written(response->size());
  if (finish) {
    // Before the client can know, so that it finds its refusal counted and its stream free.
    if (outcome_) thread_.registry.note_refusal(*this, *outcome_);
    leave();
    return stream_->finish(std::move(response), outcome_);
  }
  if (headers) stream_->write_headers(*headers);
  if (response) stream_->write(std::move(*response));
  if (read) stream_->read();
}

}  // namespace fairlane::frontend
