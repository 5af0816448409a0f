// CreateQueue, UpdateQueue, GetQueue and DeleteQueue.
#include "server/core/queue.hpp"
#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/model/names.hpp"
#include "server/runtime/shard.hpp"
#include "server/wire/queue_messages.hpp"

namespace fairlane::frontend {
namespace {

using access::Right;
using runtime::QueueRef;

class DescribingCall : public UnaryCall {
 public:
  using UnaryCall::UnaryCall;

 protected:
  model::Outcome check_dead_letter_rights(const model::QueuePatch& patch) {
    const std::string target = patch.dead_letter_queue.value_or("");
    return check_dead_letter_target(target, std::holds_alternative<QueueRef>(worker_.broker.find(target)));
  }

  // On the queue's shard.
  void describe(const QueueRef& queue) {
    const core::Queue* state = queue->shard.open(queue);
    if (state == nullptr) return reject(runtime::Shard::why_closed(*queue));
    v1::Queue description;
    encode_queue(state->config(), state->summary(), description);
    reply(description.SerializeAsString());
  }
};

class CreateQueueCall final : public DescribingCall {
 public:
  using DescribingCall::DescribingCall;

 private:
  void serve(std::string_view bytes) override {
    v1::CreateQueueRequest request;
    model::QueuePatch patch;
    if (rejects(parse(bytes, request)) || rejects(decode_config(request.config(), patch))) return;
    if (rejects(model::check_name("queue", patch.name)) || rejects(permit(Right::administer, patch.name)) ||
        rejects(check_dead_letter_rights(patch)))
      return;
    const model::Result<runtime::QueueRef> created = worker_.broker.create(patch, client());
    const QueueRef* queue = value_or_reject(created);
    if (queue == nullptr) return;
    (*queue)->files->define([self = share(this), queue = *queue](model::Outcome failure) {
      if (!self->rejects(std::move(failure)))
        queue->shard.post([self, queue](runtime::Shard&) { self->describe(queue); });
    });
  }
};

class UpdateQueueCall final : public DescribingCall {
 public:
  using DescribingCall::DescribingCall;

 private:
  void serve(std::string_view bytes) override {
    v1::UpdateQueueRequest request;
    model::QueuePatch patch;
    if (rejects(parse(bytes, request)) || rejects(decode_update(request, patch))) return;
    const QueueRef queue = find_or_reject(Right::administer, request.config().name());
    if (!queue || rejects(check_dead_letter_rights(patch))) return;
    worker_.broker.update(queue, std::move(patch), client(),
                          [self = share(this), queue](model::Outcome refusal) {
                            if (!self->rejects(std::move(refusal))) self->describe(queue);
                          });
  }
};

class GetQueueCall final : public DescribingCall {
 public:
  using DescribingCall::DescribingCall;

 private:
  void serve(std::string_view bytes) override {
    v1::GetQueueRequest request;
    if (rejects(parse(bytes, request))) return;
    if (const QueueRef queue = find_or_reject(Right::see, request.name()))
      worker_.port.run(queue, [self = share(this), queue](runtime::Shard&) { self->describe(queue); });
  }
};

class DeleteQueueCall final : public UnaryCall {
 public:
  using UnaryCall::UnaryCall;

 private:
  void serve(std::string_view bytes) override {
    v1::DeleteQueueRequest request;
    if (rejects(parse(bytes, request)) || rejects(model::check_name("queue", request.name())) ||
        rejects(permit(Right::administer, request.name())))
      return;
    const auto removed = worker_.broker.remove(request.name(), allowed(Right::see));
    const QueueRef* queue = value_or_reject(removed);
    if (queue == nullptr) return;
    worker_.port.close(*queue, model::deleted(request.name()), [self = share(this), files = (*queue)->files] {
      files->remove([self](model::Outcome failure) {
        if (!self->rejects(std::move(failure))) self->reply("");
      });
    });
  }
};

}  // namespace

std::shared_ptr<Call> create_queue_call(Call::Setup setup) {
  return std::make_shared<CreateQueueCall>(std::move(setup));
}
std::shared_ptr<Call> update_queue_call(Call::Setup setup) {
  return std::make_shared<UpdateQueueCall>(std::move(setup));
}
std::shared_ptr<Call> get_queue_call(Call::Setup setup) {
  return std::make_shared<GetQueueCall>(std::move(setup));
}
std::shared_ptr<Call> delete_queue_call(Call::Setup setup) {
  return std::make_shared<DeleteQueueCall>(std::move(setup));
}

}  // namespace fairlane::frontend
