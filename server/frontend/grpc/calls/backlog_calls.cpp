// Purge, Peek, ResumeSource and Redrive.
#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/scoped_call.hpp"
#include "server/runtime/peek.hpp"
#include "server/runtime/redrive.hpp"
#include "server/wire/response_queue.hpp"

namespace fairlane::frontend {
namespace {

constexpr std::uint32_t default_peek_messages = 10;
constexpr std::uint32_t max_peek_messages = 1000;

class PurgeCall final : public ScopedCall<v1::PurgeRequest> {
 public:
  using ScopedCall::ScopedCall;

 private:
  void answer(core::Queue& state, const model::Now& now) override {
    const auto result = state.purge(scope_, now);
    const std::uint64_t* purged = value_or_reject(result);
    if (purged == nullptr) return;
    v1::PurgeResponse response;
    response.set_purged_messages(*purged);
    reply_when_synced(state, response);
  }
};

class PeekCall final : public ScopedCall<v1::PeekRequest> {
 public:
  using ScopedCall::ScopedCall;

 private:
  void answer(core::Queue&, const model::Now&) override {
    const std::uint32_t most = request_.max_messages() == 0
                                   ? default_peek_messages
                                   : std::min(request_.max_messages(), max_peek_messages);
    runtime::peek(queue_, {scope_, {request_.after_id()}, most},
                  [self = share(this)](const runtime::PeekResult& result) {
                    const auto* entries = self->value_or_reject(result);
                    if (entries == nullptr) return;
                    ResponseQueue deliveries;
                    for (const core::Peeked& entry : *entries)
                      deliveries.add({entry.client, entry.source, {}, entry.slice});
                    self->reply(deliveries.take_all());
                  });
  }
};

class ResumeSourceCall final : public ScopedCall<v1::ResumeSourceRequest> {
 public:
  using ScopedCall::ScopedCall;

 private:
  model::Outcome check() override {
    if (scope_.source.empty()) return invalid("name the client and the source to resume");
    return std::nullopt;
  }

  void answer(core::Queue& state, const model::Now& now) override {
    if (!rejects(state.resume_source(scope_, request_.skip(), now)))
      reply_when_synced(state, v1::ResumeSourceResponse());
  }
};

class RedriveCall final : public ScopedCall<v1::RedriveRequest> {
 public:
  using ScopedCall::ScopedCall;

 private:
  model::Outcome check() override {
    if (request_.to_queue().empty()) return std::nullopt;
    if (request_.to_queue() == request_.scope().queue())
      return invalid("to_queue is the queue that the messages are in");
    if (auto refusal = model::check_name("queue", request_.to_queue())) return refusal;
    return check_right(access::Right::publish, request_.to_queue());
  }

  void answer(core::Queue&, const model::Now&) override {
    const auto self = share(this);
    runtime::redrive(
        queue_,
        {scope_, request_.max_messages() == 0 ? UINT64_MAX : request_.max_messages(), request_.to_queue(),
         [self](std::string_view target) { return self->check_right(access::Right::publish, target); }},
        [self] { return self->cancelled_.load(); },
        [self](const runtime::RedriveResult& result) {
          const std::uint64_t* moved = self->value_or_reject(result);
          if (moved == nullptr) return;
          v1::RedriveResponse response;
          response.set_moved_messages(*moved);
          self->reply(response.SerializeAsString());
        });
  }

  void handle_close(bool) override { cancelled_ = true; }

  std::atomic<bool> cancelled_{false};
};

}  // namespace

std::shared_ptr<Call> purge_call(Call::Setup setup) { return std::make_shared<PurgeCall>(std::move(setup)); }
std::shared_ptr<Call> peek_call(Call::Setup setup) { return std::make_shared<PeekCall>(std::move(setup)); }
std::shared_ptr<Call> resume_source_call(Call::Setup setup) {
  return std::make_shared<ResumeSourceCall>(std::move(setup));
}
std::shared_ptr<Call> redrive_call(Call::Setup setup) {
  return std::make_shared<RedriveCall>(std::move(setup));
}

}  // namespace fairlane::frontend
