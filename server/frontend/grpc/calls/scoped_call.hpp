#pragma once

#include "server/core/queue.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/model/names.hpp"
#include "server/runtime/shard.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::frontend {

// A call whose request has a Scope. It is checked on the transport thread, and answered on the queue's shard.
template <class Request>
class ScopedCall : public UnaryCall {
 public:
  using UnaryCall::UnaryCall;

 protected:
  // Returns what is wrong with the rest of the request, or nothing.
  virtual model::Outcome check() { return std::nullopt; }
  virtual void answer(core::Queue& state, const model::Now& now) = 0;

  // Replies once what the call has changed would survive a crash.
  void reply_when_synced(core::Queue& state, const google::protobuf::Message& response) {
    state.when_synced([self = share(this), bytes = response.SerializeAsString()](model::Outcome failure) {
      if (!self->rejects(std::move(failure))) self->reply(bytes);
    });
  }

  Request request_;
  model::Scope scope_;
  runtime::QueueRef queue_;

 private:
  void serve(std::string_view bytes) final {
    if (rejects(parse(bytes, request_)) || rejects(read_scope(request_.scope())) || rejects(check())) return;
    // It may be kept for long.
    request_.DiscardUnknownFields();
    queue_ = find_or_reject(access::Right::administer, request_.scope().queue());
    if (!queue_) return;
    worker_.port.run(queue_, [self = share(this)](runtime::Shard& shard) {
      core::Queue* state = shard.open(self->queue_);
      state == nullptr ? self->reject(runtime::Shard::why_closed(*self->queue_))
                       : self->answer(*state, shard.now());
    });
  }

  model::Outcome read_scope(const v1::Scope& scope) {
    scope_ = {scope.group(), scope.client(), scope.source()};
    if (scope_.client.empty() && !scope_.source.empty())
      return invalid("a source belongs to a client: name the client too");
    model::Outcome refusal = model::check_label("source", scope_.source);
    if (!refusal && !scope_.client.empty()) refusal = model::check_client_name(scope_.client);
    if (!refusal && !scope_.group.empty()) refusal = model::check_name("group", scope_.group);
    return refusal;
  }
};

}  // namespace fairlane::frontend
