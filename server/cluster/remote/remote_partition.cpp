#include "server/cluster/remote/remote_partition.hpp"

#include "server/service/admin/page_tokens.hpp"
#include "server/wire/consume_requests.hpp"
#include "server/wire/listing_messages.hpp"

namespace fairlane::cluster {
namespace {

namespace api = fairlane::v1;
using model::Frame;
using model::Page;
using model::PageRequest;
using model::Result;
using model::Scope;
using service::and_then;
using service::Done;
using service::Listing;

template <class Info, class Entries>
Page<Info> decode_page(Listing listing, const PageRequest& page, const Entries& entries,
                       const std::string& next_token) {
  Page<Info> decoded;
  for (const auto& entry : entries) decoded.entries.push_back(wire::decode(entry));
  if (const auto next = service::read_page(listing, {.token = next_token, .order = page.order}); next.ok())
    decoded.next = next->after;
  return decoded;
}

class RemotePartition final : public service::Partition {
 public:
  RemotePartition(RemoteHost& host, service::ContextRef context, RemoteHost::Target target)
      : host_(host),
        context_(std::move(context)),
        target_(std::move(target)),
        queue_(model::queue_of(target_.partition.name)) {}

  std::shared_ptr<service::PartitionPublisher> open_publisher(
      service::WhenFull when_full, service::PartitionPublisher::Listener listener) override {
    return open_remote_publisher(host_, *context_, target_, when_full, std::move(listener));
  }

  std::shared_ptr<service::PartitionSubscription> subscribe(const model::Subscription& subscription,
                                                            std::shared_ptr<model::ConsumeListener> listener,
                                                            service::Finished ended) override {
    return subscribe_remotely(host_, *context_, target_, subscription, std::move(listener), std::move(ended));
  }

  void pull(const model::Subscription& subscription, model::Duration wait,
            Done<model::Pulled> done) override {
    host_.ask(*context_, target_, "/fairlane.v1.Broker/Pull",
              Frame(wire::encode(model::PullRequest{queue_, subscription, wait})),
              and_then(done, [done](Frame response) { done(wire::decode_pulled(std::move(response))); }));
  }

  void settle(const std::string& receipt, const model::Settlement& settlement,
              Done<model::Settled> done) override {
    ask<api::SettleResponse>("/fairlane.v1.Broker/Settle",
                             wire::encode(model::SettleRequest{queue_, receipt, settlement}), std::move(done),
                             [](const auto& response) {
                               return model::Settled{response.acked_messages(), response.held_messages()};
                             });
  }

  void purge(const Scope& scope, Done<std::uint64_t> done) override {
    ask<api::PurgeResponse>("/fairlane.v1.Admin/Purge", scoped<api::PurgeRequest>(scope).SerializeAsString(),
                            std::move(done), [](const auto& response) { return response.purged_messages(); });
  }

  void redrive(const service::RedriveRequest& request, Done<std::uint64_t> done) override {
    auto encoded = scoped<api::RedriveRequest>(request.scope);
    encoded.set_max_messages(request.most);
    encoded.set_to_queue(request.to_queue);
    ask<api::RedriveResponse>("/fairlane.v1.Admin/Redrive", encoded.SerializeAsString(), std::move(done),
                              [](const auto& response) { return response.moved_messages(); });
  }

  void resume_source(const Scope& scope, bool skip, Done<service::Nothing> done) override {
    auto encoded = scoped<api::ResumeSourceRequest>(scope);
    encoded.set_skip(skip);
    ask<api::ResumeSourceResponse>("/fairlane.v1.Admin/ResumeSource", encoded.SerializeAsString(),
                                   std::move(done), [](const auto&) { return service::Nothing(); });
  }

  void peek(const service::PeekRequest& request, Done<std::vector<model::OwnedDelivery>> done) override {
    auto encoded = scoped<api::PeekRequest>(request.scope);
    encoded.set_after_id(request.after.value);
    encoded.set_max_messages(request.most);
    host_.ask(*context_, target_, "/fairlane.v1.Admin/Peek", Frame(encoded.SerializeAsString()),
              and_then(done, [done](Frame response) {
                done(wire::decode_pulled(std::move(response)).deliveries);
              }));
  }

  void list_clients(const Scope& scope, const PageRequest& page,
                    Done<Page<model::ClientInfo>> done) override {
    auto encoded = paged<api::ListClientsRequest>(scope, Listing::clients, page);
    encoded.set_order(wire::encode(page.order));
    ask<api::ListClientsResponse>("/fairlane.v1.Admin/ListClients", encoded.SerializeAsString(),
                                  std::move(done), [page](const auto& response) {
                                    return decode_page<model::ClientInfo>(Listing::clients, page,
                                                                          response.clients(),
                                                                          response.next_page_token());
                                  });
  }

  void list_sources(const Scope& scope, std::optional<model::SourceState> only, const PageRequest& page,
                    Done<Page<model::SourceInfo>> done) override {
    auto encoded = paged<api::ListSourcesRequest>(scope, Listing::sources, page);
    encoded.set_order(wire::encode(page.order));
    encoded.set_state(wire::encode(only));
    ask<api::ListSourcesResponse>("/fairlane.v1.Admin/ListSources", encoded.SerializeAsString(),
                                  std::move(done), [page](const auto& response) {
                                    return decode_page<model::SourceInfo>(Listing::sources, page,
                                                                          response.sources(),
                                                                          response.next_page_token());
                                  });
  }

  void list_consumers(const Scope& scope, const PageRequest& page, Done<model::ConsumerPage> done) override {
    const auto encoded = paged<api::ListConsumersRequest>(scope, Listing::consumers, page);
    ask<api::ListConsumersResponse>(
        "/fairlane.v1.Admin/ListConsumers", encoded.SerializeAsString(), std::move(done),
        [page](const auto& response) {
          return model::ConsumerPage{
              decode_page<model::ConsumerInfo>(Listing::consumers, page, response.consumers(),
                                               response.next_page_token()),
              wire::decode_source_counts(response)};
        });
  }

 private:
  template <class Request>
  Request scoped(const Scope& scope) const {
    Request request;
    wire::encode(queue_, scope, *request.mutable_scope());
    return request;
  }

  template <class Request>
  Request paged(const Scope& scope, Listing listing, const PageRequest& page) const {
    auto request = scoped<Request>(scope);
    request.set_page_size(static_cast<std::int32_t>(page.size));
    request.set_page_token(service::page_token(listing, page.order, page.after));
    return request;
  }

  template <class Response, class T, class Decode>
  void ask(const char* path, std::string request, Done<T> done, const Decode& decode) {
    host_.ask(*context_, target_, path, Frame(std::move(request)),
              [done = std::move(done), decode](const Result<Frame>& answer) {
                const Result<Response> response = parse_answer<Response>(answer);
                response.ok() ? done(decode(*response)) : done(response.refusal());
              });
  }

  RemoteHost& host_;
  const service::ContextRef context_;
  const RemoteHost::Target target_;
  const std::string queue_;
};

}  // namespace

std::unique_ptr<service::Partition> remote_partition(RemoteHost& host, service::ContextRef context,
                                                     RemoteHost::Target target) {
  return std::make_unique<RemotePartition>(host, std::move(context), std::move(target));
}

}  // namespace fairlane::cluster
