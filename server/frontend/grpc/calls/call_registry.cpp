#include "server/frontend/grpc/calls/call_registry.hpp"

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/frontend/grpc/calls/call.hpp"
#include "server/logging/log.hpp"

namespace fairlane::frontend {
namespace {

// gRPC keeps a call's headers until it ends.
std::int64_t footprint_of(const Call& call) {
  return net::call_bytes + static_cast<std::int64_t>(call.caller().header_bytes);
}

}  // namespace

model::Outcome CallRegistry::enter(const std::shared_ptr<Call>& call) {
  const std::string& client = call->caller().client;
  const std::lock_guard lock(mutex_);
  if (phase_ != Phase::serving && (phase_ == Phase::shut_down || call->method().acks != Method::Acks::only))
    return model::shutting_down();
  const model::Purpose purpose = call->purpose();
  if (!by_purpose_.has_room(purpose, settings_.max_streams)) {
    return model::Refusal{model::Reason::too_many_streams,
                          fmt::format("the broker already has {} open streams (max_streams)", calls_.size()),
                          model::Limit::streams};
  }
  const auto known = by_client_.find(client);
  OfClient own = known != by_client_.end() ? known->second : OfClient{budget_.account(client)};
  if (!own.calls.has_room(purpose, settings_.max_streams_per_client)) {
    return model::Refusal{model::Reason::too_many_streams,
                          fmt::format("client {} already has {} open streams (max_streams_per_client)",
                                      quote(client), own.calls.total()),
                          model::Limit::streams_per_client};
  }
  if (auto refusal = budget_.check_calls(client, *own.account, footprint_of(*call), purpose)) return refusal;
  budget_.use_for_calls(*own.account, footprint_of(*call), purpose);
  ++own.calls.of(purpose);
  ++by_purpose_.of(purpose);
  by_client_[client] = std::move(own);
  ++by_rpc_[call->method().rpc()];
  calls_.emplace(call.get(), call);
  return std::nullopt;
}

void CallRegistry::leave(Call& call) {
  const std::lock_guard lock(mutex_);
  if (calls_.erase(&call) == 0) return;
  --by_rpc_[call.method().rpc()];
  const auto own = by_client_.find(call.caller().client);
  budget_.use_for_calls(*own->second.account, -footprint_of(call), call.purpose());
  --by_purpose_.of(call.purpose());
  --own->second.calls.of(call.purpose());
  if (own->second.calls.total() == 0) by_client_.erase(own);
}

access::PolicyRef CallRegistry::policy() const {
  const std::lock_guard lock(mutex_);
  return policy_;
}

void CallRegistry::set_policy(access::PolicyRef policy) {
  const std::lock_guard lock(mutex_);
  policy_.swap(policy);
}

std::vector<std::shared_ptr<Call>> CallRegistry::all() const {
  std::vector<std::shared_ptr<Call>> open;
  const std::lock_guard lock(mutex_);
  for (const auto& entry : calls_) {
    if (auto call = entry.second.lock()) open.push_back(std::move(call));
  }
  return open;
}

void CallRegistry::review_calls() {
  for (const auto& call : all()) call->review();
}

void CallRegistry::wind_down() {
  phase_ = Phase::winding_down;
  for (const auto& call : all()) {
    if (call->method().acks == Method::Acks::never) call->shut_down();
  }
}

void CallRegistry::shut_down() {
  phase_ = Phase::shut_down;
  for (const auto& call : all()) call->shut_down();
}

void CallRegistry::note_refusal(const Call& call, const model::Refusal& refusal) {
  using model::Reason;
  ++refusals_[static_cast<std::size_t>(refusal.reason)];
  if (refusal.limit) budget_.count_hit(*refusal.limit);
  const bool notable = refusal.limit || refusal.reason == Reason::unauthenticated ||
                       refusal.reason == Reason::permission_denied || refusal.reason == Reason::not_a_member;
  (notable ? log::warn : log::debug)(
      name_of(refusal.reason), refusal.message,
      {{"client", call.caller().client}, {"peer", call.caller().address()}, {"rpc", call.method().rpc()}});
}

std::uint64_t CallRegistry::open_calls(std::string_view rpc) const {
  const std::lock_guard lock(mutex_);
  const auto found = by_rpc_.find(rpc);
  return found == by_rpc_.end() ? 0 : found->second;
}

}  // namespace fairlane::frontend
