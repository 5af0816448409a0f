// ListClients, ListSources and ListConsumers.
#include <fmt/core.h>

#include "server/frontend/grpc/calls/methods.hpp"
#include "server/frontend/grpc/calls/scoped_call.hpp"
#include "server/wire/pages.hpp"

namespace fairlane::frontend {
namespace {

// The core's states follow the contract's, which begin with UNSPECIFIED.
template <class Wire, class State>
Wire on_the_wire(State state) {
  return static_cast<Wire>(static_cast<int>(state) + 1);
}
static_assert(v1::SourceState_MAX == model::source_states);

void encode(const model::ConsumerInfo& info, v1::ConsumerInfo& out) {
  out.set_id(info.id);
  out.set_client(info.client);
  out.set_name(info.name);
  out.set_address(info.address);
  out.set_state(on_the_wire<v1::ConsumerState>(info.state));
  out.set_max_in_flight(info.max_in_flight);
  out.set_in_flight_messages(info.in_flight);
  out.set_leases(info.leases);
  if (info.in_flight != 0) encode_duration(info.oldest_held, *out.mutable_oldest_held());
}

void encode(const model::ClientInfo& info, v1::ClientInfo& out) {
  out.set_name(info.name);
  out.set_weight(info.weight);
  out.set_backlog_messages(info.backlog);
  out.set_backlog_bytes(info.backlog_bytes);
  out.set_in_flight_messages(info.in_flight);
  out.set_sources(info.sources);
  encode_duration(info.oldest_wait, *out.mutable_oldest_wait());
  out.set_paused_publishers(info.paused_publishers);
}

void encode(const model::SourceInfo& info, v1::SourceInfo& out) {
  out.set_client(info.client);
  out.set_name(info.name);
  out.set_state(on_the_wire<v1::SourceState>(info.state));
  out.set_backlog_messages(info.backlog);
  out.set_in_flight_messages(info.in_flight);
  out.set_oldest_id(info.oldest_id.value);
  encode_duration(info.oldest_wait, *out.mutable_oldest_wait());
  out.set_failures(info.failures);
  if (info.holder) encode(*info.holder, *out.mutable_holder());
  if (info.resumes_in != model::Duration::zero()) encode_duration(info.resumes_in, *out.mutable_resumes_in());
  out.set_reason(info.reason);
}

template <class Request, class Response>
class ListingCall : public ScopedCall<Request> {
 public:
  using ScopedCall<Request>::ScopedCall;

 protected:
  virtual void list(const core::Inspection& inspection, const core::Selection& selection) = 0;

  model::Outcome read_page(v1::ListOrder order) {
    return read_listing_page(this->rpc(), order, this->request_.page_size(), this->request_.page_token(),
                             page_);
  }

  template <class Info, class Entries>
  void fill(const model::Page<Info>& page, Entries* entries) {
    for (const Info& info : page.entries) encode(info, *entries->Add());
    if (page.next) response_.set_next_page_token(listing_token(this->rpc(), page_.order, *page.next));
  }

  model::PageRequest page_;
  Response response_;

 private:
  void answer(core::Queue& state, const model::Now& now) final {
    if (!this->rejects(state.inspect(this->scope_, now, std::bind_front(&ListingCall::list, this))))
      this->reply(response_.SerializeAsString());
  }
};

class ListClientsCall final : public ListingCall<v1::ListClientsRequest, v1::ListClientsResponse> {
 public:
  using ListingCall::ListingCall;

 private:
  model::Outcome check() override {
    return scope_.source.empty() ? read_page(request_.order()) : invalid("a list of clients takes no source");
  }

  void list(const core::Inspection& inspection, const core::Selection& selection) override {
    fill(inspection.clients(selection, page_), response_.mutable_clients());
  }
};

class ListSourcesCall final : public ListingCall<v1::ListSourcesRequest, v1::ListSourcesResponse> {
 public:
  using ListingCall::ListingCall;

 private:
  model::Outcome check() override {
    if (v1::SourceState_IsValid(request_.state())) return read_page(request_.order());
    return invalid(fmt::format("state {} is unknown", static_cast<int>(request_.state())));
  }

  void list(const core::Inspection& inspection, const core::Selection& selection) override {
    std::optional<model::SourceState> only;
    if (request_.state() != v1::SOURCE_STATE_UNSPECIFIED)
      only = static_cast<model::SourceState>(request_.state() - 1);
    fill(inspection.sources(selection, only, page_), response_.mutable_sources());
  }
};

class ListConsumersCall final : public ListingCall<v1::ListConsumersRequest, v1::ListConsumersResponse> {
 public:
  using ListingCall::ListingCall;

 private:
  model::Outcome check() override {
    return scope_.source.empty() ? read_page(v1::LIST_ORDER_NAME)
                                 : invalid("a list of consumers takes no source");
  }

  void list(const core::Inspection& inspection, const core::Selection&) override {
    fill(inspection.consumers(scope_.client, page_), response_.mutable_consumers());
    if (page_.after) return;
    const auto counts = inspection.count_sources();
    for (std::size_t state = 0; state < counts.size(); ++state) {
      if (counts[state] == 0) continue;
      v1::SourceCount& count = *response_.add_sources();
      count.set_state(on_the_wire<v1::SourceState>(state));
      count.set_sources(counts[state]);
    }
  }
};

}  // namespace

std::shared_ptr<Call> list_clients_call(Call::Setup setup) {
  return std::make_shared<ListClientsCall>(std::move(setup));
}
std::shared_ptr<Call> list_sources_call(Call::Setup setup) {
  return std::make_shared<ListSourcesCall>(std::move(setup));
}
std::shared_ptr<Call> list_consumers_call(Call::Setup setup) {
  return std::make_shared<ListConsumersCall>(std::move(setup));
}

}  // namespace fairlane::frontend
