#include "server/wire/listing_messages.hpp"

#include <fmt/core.h>

namespace fairlane::wire {
namespace {

// The model's states follow the contract's, which begin with UNSPECIFIED.
template <class Wire, class State>
Wire encode_state(State state) {
  return static_cast<Wire>(static_cast<int>(state) + 1);
}
template <class State>
State decode_state(int state) {
  return static_cast<State>(state - 1);
}
static_assert(v1::SourceState_MAX == source_states);

}  // namespace

Scope decode(const v1::Scope& scope) { return {scope.group(), scope.client(), scope.source()}; }

void encode(std::string_view queue, const Scope& scope, v1::Scope& out) {
  out.set_queue(std::string(queue));
  out.set_group(scope.group);
  out.set_client(scope.client);
  out.set_source(scope.source);
}

Result<PageRequest::Order> decode(v1::ListOrder order) {
  using enum PageRequest::Order;
  if (!v1::ListOrder_IsValid(order))
    return invalid(fmt::format("order {} is unknown", static_cast<int>(order)));
  return order == v1::LIST_ORDER_LARGEST_BACKLOG  ? largest_backlog
         : order == v1::LIST_ORDER_OLDEST_MESSAGE ? oldest_message
                                                  : name;
}

v1::ListOrder encode(PageRequest::Order order) {
  using enum PageRequest::Order;
  return order == largest_backlog  ? v1::LIST_ORDER_LARGEST_BACKLOG
         : order == oldest_message ? v1::LIST_ORDER_OLDEST_MESSAGE
                                   : v1::LIST_ORDER_NAME;
}

Result<std::optional<SourceState>> decode(v1::SourceState state) {
  if (!v1::SourceState_IsValid(state))
    return invalid(fmt::format("state {} is unknown", static_cast<int>(state)));
  return state == v1::SOURCE_STATE_UNSPECIFIED ? std::nullopt
                                               : std::optional(decode_state<SourceState>(state));
}

v1::SourceState encode(std::optional<SourceState> state) {
  return state ? encode_state<v1::SourceState>(*state) : v1::SOURCE_STATE_UNSPECIFIED;
}

void encode(const ClientInfo& info, v1::ClientInfo& out) {
  out.set_name(info.name);
  out.set_weight(info.weight);
  out.set_backlog_messages(info.backlog);
  out.set_backlog_bytes(info.backlog_bytes);
  out.set_in_flight_messages(info.in_flight);
  out.set_sources(info.sources);
  encode_duration(info.oldest_wait, *out.mutable_oldest_wait());
  out.set_paused_publishers(info.paused_publishers);
}

ClientInfo decode(const v1::ClientInfo& info) {
  return {.name = info.name(),
          .weight = info.weight(),
          .backlog = info.backlog_messages(),
          .backlog_bytes = info.backlog_bytes(),
          .in_flight = info.in_flight_messages(),
          .sources = info.sources(),
          .oldest_wait = duration_of(info.oldest_wait()),
          .paused_publishers = info.paused_publishers()};
}

void encode(const SourceInfo& info, v1::SourceInfo& out) {
  out.set_client(info.client);
  out.set_name(info.name);
  out.set_state(encode_state<v1::SourceState>(info.state));
  out.set_backlog_messages(info.backlog);
  out.set_in_flight_messages(info.in_flight);
  out.set_oldest_id(info.oldest_id.value);
  encode_duration(info.oldest_wait, *out.mutable_oldest_wait());
  out.set_failures(info.failures);
  if (info.holder) encode(*info.holder, *out.mutable_holder());
  if (info.resumes_in != Duration::zero()) encode_duration(info.resumes_in, *out.mutable_resumes_in());
  out.set_reason(info.reason);
}

SourceInfo decode(const v1::SourceInfo& info) {
  return {.client = info.client(),
          .name = info.name(),
          .state = decode_state<SourceState>(info.state()),
          .backlog = info.backlog_messages(),
          .in_flight = info.in_flight_messages(),
          .oldest_id = {info.oldest_id()},
          .oldest_wait = duration_of(info.oldest_wait()),
          .failures = info.failures(),
          .holder = info.has_holder() ? std::optional(decode(info.holder())) : std::nullopt,
          .resumes_in = duration_of(info.resumes_in()),
          .reason = info.reason()};
}

void encode(const ConsumerInfo& info, v1::ConsumerInfo& out) {
  out.set_id(info.id);
  out.set_client(info.client);
  out.set_name(info.name);
  out.set_address(info.address);
  out.set_state(encode_state<v1::ConsumerState>(info.state));
  out.set_max_in_flight(info.max_in_flight);
  out.set_in_flight_messages(info.in_flight);
  out.set_leases(info.leases);
  if (info.in_flight != 0) encode_duration(info.oldest_held, *out.mutable_oldest_held());
}

ConsumerInfo decode(const v1::ConsumerInfo& info) {
  return {.id = info.id(),
          .client = info.client(),
          .name = info.name(),
          .address = info.address(),
          .state = decode_state<ConsumerState>(info.state()),
          .max_in_flight = info.max_in_flight(),
          .in_flight = info.in_flight_messages(),
          .leases = info.leases(),
          .oldest_held = duration_of(info.oldest_held())};
}

void encode(const SourceCounts& counts, v1::ListConsumersResponse& out) {
  for (std::size_t state = 0; state < counts.size(); ++state) {
    if (counts[state] == 0) continue;
    v1::SourceCount& count = *out.add_sources();
    count.set_state(encode_state<v1::SourceState>(state));
    count.set_sources(counts[state]);
  }
}

SourceCounts decode_source_counts(const v1::ListConsumersResponse& response) {
  SourceCounts counts{};
  for (const v1::SourceCount& count : response.sources()) {
    if (const auto state = decode_state<std::size_t>(count.state()); state < counts.size())
      counts[state] = count.sources();
  }
  return counts;
}

}  // namespace fairlane::wire
