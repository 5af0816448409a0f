// The RPCs on whole queues.
#include "server/frontend/grpc/calls/queue_pages.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/service/admin/queues.hpp"
#include "server/wire/queue_messages.hpp"

namespace fairlane::frontend {
namespace {

service::Done<QueueDescription> answer_with_queue(UnaryCall& call) {
  return call.answer<QueueDescription>([](const QueueDescription& queue) {
    v1::Queue response;
    wire::encode(queue, response);
    return response;
  });
}

void serve_create_queue(UnaryCall& call, const v1::CreateQueueRequest& request) {
  QueuePatch patch;
  if (auto refusal = wire::decode_config(request.config(), patch)) return call.reject(std::move(*refusal));
  service::create_queue(call.context(), patch, answer_with_queue(call));
}

void serve_update_queue(UnaryCall& call, const v1::UpdateQueueRequest& request) {
  QueuePatch patch{request.config().name()};
  if (auto refusal = wire::decode_update(request, patch)) return call.reject(std::move(*refusal));
  service::update_queue(call.context(), patch, answer_with_queue(call));
}

void serve_get_queue(UnaryCall& call, const v1::GetQueueRequest& request) {
  service::get_queue(call.context(), request.name(), Detail::totals, answer_with_queue(call));
}

void serve_delete_queue(UnaryCall& call, const v1::DeleteQueueRequest& request) {
  service::delete_queue(call.context(), request.name(), call.answer_empty());
}

void serve_list_queues(UnaryCall& call, const v1::ListQueuesRequest& request) {
  const auto add = [](const QueueDescription& queue, v1::ListQueuesResponse& out) {
    wire::encode(queue, *out.add_queues());
  };
  service::list_queues(call.context(), {request.page_size(), request.page_token()}, Detail::totals,
                       call.answer<QueuePage>([add](const QueuePage& page) {
                         return encode_page(v1::ListQueuesResponse(), page, add);
                       }));
}

void serve_get_stats(UnaryCall& call, const v1::GetStatsRequest& request) {
  const auto encode = [](const QueuePage& page) {
    return encode_page(v1::GetStatsResponse(), page,
                       [](const QueueDescription& queue, v1::GetStatsResponse& out) {
                         for (const GroupStats& group : queue.stats.groups)
                           wire::encode(queue.name, group, *out.add_groups());
                       });
  };
  if (request.queue().empty())
    return service::list_queues(call.context(), {request.page_size(), request.page_token()}, Detail::clients,
                                call.answer<QueuePage>(encode));
  service::get_queue(call.context(), request.queue(), Detail::clients,
                     call.answer<QueueDescription>(
                         [encode](QueueDescription queue) { return encode({{std::move(queue)}}); }));
}

}  // namespace

std::vector<Method> queue_methods() {
  return {{"/fairlane.v1.Admin/CreateQueue", unary(serve_create_queue)},
          {"/fairlane.v1.Admin/GetQueue", unary(serve_get_queue)},
          {"/fairlane.v1.Admin/ListQueues", unary(serve_list_queues)},
          {"/fairlane.v1.Admin/DeleteQueue", unary(serve_delete_queue)},
          {"/fairlane.v1.Admin/UpdateQueue", unary(serve_update_queue)},
          {"/fairlane.v1.Admin/GetStats", unary(serve_get_stats)}};
}

}  // namespace fairlane::frontend
