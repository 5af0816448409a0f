// ListQueues and GetStats, which go through the queues page by page.
#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/runtime/shard.hpp"
#include "server/wire/pages.hpp"
#include "server/wire/queue_messages.hpp"

namespace fairlane::frontend {
namespace {

using runtime::CommandSender;

template <class Request, class Response>
class OverviewCall : public UnaryCall {
 public:
  using UnaryCall::UnaryCall;

 protected:
  // `stats` is null for a queue that has closed.
  virtual void describe(const runtime::QueueRef& queue, const model::QueueStats* stats, Response& out) = 0;

  void send_page(const Request& request, access::Right right, CommandSender::Detail detail) {
    QueuePage page;
    if (rejects(page.read(request.page_size(), request.page_token()))) return;
    queues_ = worker_.broker.list(page.after, page.size + 1, allowed(right));
    more_ = queues_.size() > page.size;
    if (more_) queues_.pop_back();
    worker_.port.inspect(queues_, detail, std::bind_front(&OverviewCall::inspected, share(this)));
  }

 private:
  void inspected(const CommandSender::Inspection& seen) {
    reply(QueuePage::fill<Response>(queues_.size(), more_, [&](std::size_t i, Response& out) {
      describe(queues_[i], seen[i] ? &*seen[i] : nullptr, out);
      return queues_[i]->name;
    }));
  }

  std::vector<runtime::QueueRef> queues_;
  bool more_ = false;
};

class ListQueuesCall final : public OverviewCall<v1::ListQueuesRequest, v1::ListQueuesResponse> {
 public:
  using OverviewCall::OverviewCall;

 private:
  void serve(std::string_view bytes) override {
    v1::ListQueuesRequest request;
    if (!rejects(parse(bytes, request)))
      send_page(request, access::Right::see, CommandSender::Detail::totals);
  }

  void describe(const runtime::QueueRef& queue, const model::QueueStats* stats,
                v1::ListQueuesResponse& out) override {
    if (const model::Refusal* fault = queue->files->fault()) {
      v1::Queue& entry = *out.add_queues();
      entry.mutable_config()->set_name(queue->name);
      entry.set_fault(fault->message);
    } else if (stats != nullptr) {
      encode_queue(*queue->config(), *stats, *out.add_queues());
    }
  }
};

class GetStatsCall final : public OverviewCall<v1::GetStatsRequest, v1::GetStatsResponse> {
 public:
  using OverviewCall::OverviewCall;

 private:
  void serve(std::string_view bytes) override {
    v1::GetStatsRequest request;
    if (rejects(parse(bytes, request))) return;
    if (request.queue().empty())
      return send_page(request, access::Right::administer, CommandSender::Detail::clients);
    const runtime::QueueRef queue = find_or_reject(access::Right::administer, request.queue());
    if (!queue) return;
    worker_.port.inspect({queue}, CommandSender::Detail::clients,
                         [self = share(this), queue](const CommandSender::Inspection& seen) {
                           if (!seen.front()) return self->reject(runtime::Shard::why_closed(*queue));
                           v1::GetStatsResponse response;
                           self->describe(queue, &*seen.front(), response);
                           self->reply(response.SerializeAsString());
                         });
  }

  void describe(const runtime::QueueRef& queue, const model::QueueStats* stats,
                v1::GetStatsResponse& out) override {
    if (stats == nullptr) return;
    for (const model::GroupStats& group : stats->groups) encode_group(queue->name, group, *out.add_groups());
  }
};

}  // namespace

std::shared_ptr<Call> list_queues_call(Call::Setup setup) {
  return std::make_shared<ListQueuesCall>(std::move(setup));
}
std::shared_ptr<Call> get_stats_call(Call::Setup setup) {
  return std::make_shared<GetStatsCall>(std::move(setup));
}

}  // namespace fairlane::frontend
