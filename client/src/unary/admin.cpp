#include <fairlane/admin.hpp>

#include <algorithm>

#include "client/src/unary/admin_codec.hpp"
#include "client/src/unary/unary_client.hpp"

namespace fairlane {

using namespace detail;

namespace {

using Retry = UnaryClient::Retry;

constexpr std::int32_t queues_per_page = 500;

// A request that is being put together.
template <typename Request>
struct RequestBuilder : RequestEncoder {
  RequestBuilder() = default;
  explicit RequestBuilder(const Scope& scope) { encode(scope, *request.mutable_scope()); }
  RequestBuilder(const Scope& scope, const PageOptions& page) : RequestBuilder(scope) {
    request.set_page_size(static_cast<std::int32_t>(std::min<std::uint32_t>(page.size, INT32_MAX)));
    request.set_page_token(text("the page token", page.token));
  }

  Request request;
};

template <typename Entry, typename Entries>
Page<Entry> page_of(const Entries& entries, const std::string& next_token) {
  Page<Entry> page{.next_token = next_token};
  for (const auto& entry : entries) page.entries.push_back(from_proto(entry));
  return page;
}

}  // namespace

class Admin::Impl {
 public:
  explicit Impl(ConnectionOptions connection) : rpc_(std::move(connection), "Admin") {}

  template <typename Request>
  Status call(const UnaryClient::Method& method, const RequestBuilder<Request>& builder,
              google::protobuf::MessageLite& response) {
    return builder.status().ok() ? rpc_.call(method, builder.request, response) : builder.status();
  }

  template <typename Request>
  Result<QueueInfo> call_for_queue(const UnaryClient::Method& method,
                                   const RequestBuilder<Request>& builder) {
    v1::Queue queue;
    const Status status = call(method, builder, queue);
    return status.ok() ? Result(from_proto(queue)) : status;
  }

 private:
  UnaryClient rpc_;
};

Admin::Admin(ConnectionOptions connection) : impl_(std::make_unique<Impl>(std::move(connection))) {}

Admin::~Admin() = default;

Result<QueueInfo> Admin::create_queue(const QueueConfig& config) {
  RequestBuilder<v1::CreateQueueRequest> builder;
  builder.encode(config, *builder.request.mutable_config());
  return impl_->call_for_queue({"CreateQueue"}, builder);
}

Result<QueueInfo> Admin::get_queue(const std::string& name) {
  RequestBuilder<v1::GetQueueRequest> builder;
  builder.request.set_name(builder.text("the queue name", name));
  return impl_->call_for_queue({"GetQueue"}, builder);
}

Result<std::vector<QueueInfo>> Admin::list_queues() {
  std::vector<QueueInfo> queues;
  RequestBuilder<v1::ListQueuesRequest> builder;
  builder.request.set_page_size(queues_per_page);
  do {
    v1::ListQueuesResponse page;
    if (Status status = impl_->call({"ListQueues"}, builder, page); !status.ok()) return status;
    for (const v1::Queue& queue : page.queues()) queues.push_back(from_proto(queue));
    builder.request.set_page_token(page.next_page_token());
  } while (!builder.request.page_token().empty());
  return queues;
}

Status Admin::delete_queue(const std::string& name) {
  RequestBuilder<v1::DeleteQueueRequest> builder;
  builder.request.set_name(builder.text("the queue name", name));
  v1::DeleteQueueResponse response;
  return impl_->call({"DeleteQueue", Retry::unsafe}, builder, response);
}

Result<QueueInfo> Admin::update_queue(const std::string& name, const QueueUpdate& update) {
  RequestBuilder<v1::UpdateQueueRequest> builder;
  builder.encode(name, update, builder.request);
  const bool only_sets_values = update.add_groups.empty() && update.remove_groups.empty();
  return impl_->call_for_queue({"UpdateQueue", only_sets_values ? Retry::safe : Retry::unsafe}, builder);
}

Result<std::uint64_t> Admin::purge(const Scope& scope) {
  v1::PurgeResponse response;
  const Status status =
      impl_->call({"Purge", Retry::unsafe}, RequestBuilder<v1::PurgeRequest>(scope), response);
  return status.ok() ? Result(response.purged_messages()) : status;
}

Result<std::vector<StoredMessage>> Admin::peek(const Scope& scope, const PeekOptions& options) {
  RequestBuilder<v1::PeekRequest> builder(scope);
  builder.request.set_max_messages(options.max_messages);
  builder.request.set_after_id(options.after_id);
  v1::PeekResponse response;
  if (Status status = impl_->call({"Peek"}, builder, response); !status.ok()) return status;
  return take_messages(*response.mutable_deliveries());
}

Result<Page<ClientInfo>> Admin::list_clients(const Scope& scope, ListOrder order, const PageOptions& page) {
  RequestBuilder<v1::ListClientsRequest> builder(scope, page);
  builder.request.set_order(static_cast<v1::ListOrder>(order));
  v1::ListClientsResponse response;
  if (Status status = impl_->call({"ListClients"}, builder, response); !status.ok()) return status;
  return page_of<ClientInfo>(response.clients(), response.next_page_token());
}

Result<Page<SourceInfo>> Admin::list_sources(const Scope& scope, ListOrder order, const PageOptions& page,
                                             std::optional<SourceState> only) {
  RequestBuilder<v1::ListSourcesRequest> builder(scope, page);
  builder.request.set_order(static_cast<v1::ListOrder>(order));
  if (only) builder.request.set_state(static_cast<v1::SourceState>(*only));
  v1::ListSourcesResponse response;
  if (Status status = impl_->call({"ListSources"}, builder, response); !status.ok()) return status;
  return page_of<SourceInfo>(response.sources(), response.next_page_token());
}

Result<ConsumerPage> Admin::list_consumers(const Scope& scope, const PageOptions& page) {
  const RequestBuilder<v1::ListConsumersRequest> builder(scope, page);
  v1::ListConsumersResponse response;
  if (Status status = impl_->call({"ListConsumers"}, builder, response); !status.ok()) return status;
  ConsumerPage result{page_of<ConsumerInfo>(response.consumers(), response.next_page_token())};
  for (const v1::SourceCount& count : response.sources()) {
    result.sources[static_cast<SourceState>(count.state())] = count.sources();
  }
  return result;
}

Status Admin::resume_source(const Scope& scope, const ResumeOptions& options) {
  RequestBuilder<v1::ResumeSourceRequest> builder(scope);
  builder.request.set_skip(options.skip);
  v1::ResumeSourceResponse response;
  return impl_->call({"ResumeSource", Retry::unsafe}, builder, response);
}

Result<std::uint64_t> Admin::redrive(const Scope& scope, const RedriveOptions& options) {
  RequestBuilder<v1::RedriveRequest> builder(scope);
  builder.request.set_max_messages(options.max_messages);
  builder.request.set_to_queue(builder.text("the queue name", options.to_queue));
  v1::RedriveResponse response;
  // A redrive is as slow as the target's quotas make it. The connection's keepalive notices a broker that has
  // died.
  const Status status =
      impl_->call({"Redrive", Retry::unsafe, std::chrono::milliseconds::max()}, builder, response);
  return status.ok() ? Result(response.moved_messages()) : status;
}

}  // namespace fairlane
