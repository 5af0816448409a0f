// The RPCs whose request has a Scope.
#include "server/frontend/grpc/calls/unary_call.hpp"
#include "server/service/admin/backlog.hpp"
#include "server/service/admin/listings.hpp"
#include "server/wire/listing_messages.hpp"

namespace fairlane::frontend {
namespace {

using service::Listed;

void serve_purge(UnaryCall& call, const v1::PurgeRequest& request) {
  service::purge(call.context(), request.scope().queue(), wire::decode(request.scope()),
                 call.answer<std::uint64_t>([](std::uint64_t purged) {
                   v1::PurgeResponse response;
                   response.set_purged_messages(purged);
                   return response;
                 }));
}

void serve_redrive(UnaryCall& call, const v1::RedriveRequest& request) {
  service::redrive(call.context(), request.scope().queue(),
                   {wire::decode(request.scope()), request.max_messages(), request.to_queue()},
                   call.answer<std::uint64_t>([](std::uint64_t moved) {
                     v1::RedriveResponse response;
                     response.set_moved_messages(moved);
                     return response;
                   }));
}

void serve_peek(UnaryCall& call, const v1::PeekRequest& request) {
  using Deliveries = std::vector<OwnedDelivery>;
  service::peek(
      call.context(), request.scope().queue(),
      {wire::decode(request.scope()), {request.after_id()}, request.max_messages()},
      call.answer<Deliveries>([](Deliveries found) { return wire::encode(Pulled{std::move(found)}); }));
}

void serve_resume_source(UnaryCall& call, const v1::ResumeSourceRequest& request) {
  service::resume_source(call.context(), request.scope().queue(), wire::decode(request.scope()),
                         request.skip(), call.answer_empty());
}

// `add` is the response's method that adds an entry.
template <class Info, class Response, class Entry>
service::Done<Listed<Info>> answer_with_page(UnaryCall& call, Entry* (Response::*add)()) {
  return call.answer<Listed<Info>>([add](const Listed<Info>& listed) {
    Response response;
    for (const Info& info : listed.entries) wire::encode(info, *(response.*add)());
    response.set_next_page_token(listed.next_page_token);
    if constexpr (std::is_same_v<Info, ConsumerInfo>) wire::encode(listed.sources, response);
    return response;
  });
}

void serve_list_clients(UnaryCall& call, const v1::ListClientsRequest& request) {
  const auto order = wire::decode(request.order());
  if (!order.ok()) return call.reject(order.refusal());
  service::list_clients(call.context(), request.scope().queue(), wire::decode(request.scope()),
                        {request.page_size(), request.page_token(), *order},
                        answer_with_page<ClientInfo>(call, &v1::ListClientsResponse::add_clients));
}

void serve_list_sources(UnaryCall& call, const v1::ListSourcesRequest& request) {
  const auto state = wire::decode(request.state());
  if (!state.ok()) return call.reject(state.refusal());
  const auto order = wire::decode(request.order());
  if (!order.ok()) return call.reject(order.refusal());
  service::list_sources(call.context(), request.scope().queue(), wire::decode(request.scope()), *state,
                        {request.page_size(), request.page_token(), *order},
                        answer_with_page<SourceInfo>(call, &v1::ListSourcesResponse::add_sources));
}

void serve_list_consumers(UnaryCall& call, const v1::ListConsumersRequest& request) {
  service::list_consumers(call.context(), request.scope().queue(), wire::decode(request.scope()),
                          {request.page_size(), request.page_token()},
                          answer_with_page<ConsumerInfo>(call, &v1::ListConsumersResponse::add_consumers));
}

}  // namespace

std::vector<Method> backlog_methods() {
  using enum Method::Callers;
  return {{"/fairlane.v1.Admin/Purge", unary(serve_purge), clients_and_members},
          {"/fairlane.v1.Admin/Peek", unary(serve_peek), clients_and_members},
          {"/fairlane.v1.Admin/ListClients", unary(serve_list_clients), clients_and_members},
          {"/fairlane.v1.Admin/ListSources", unary(serve_list_sources), clients_and_members},
          {"/fairlane.v1.Admin/ListConsumers", unary(serve_list_consumers), clients_and_members},
          {"/fairlane.v1.Admin/ResumeSource", unary(serve_resume_source), clients_and_members},
          {"/fairlane.v1.Admin/Redrive", unary(serve_redrive), clients_and_members}};
}

}  // namespace fairlane::frontend
