#include "server/transport/call_registry.hpp"

#include <vector>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/transport/call.hpp"

namespace fairlane::transport {

std::optional<core::Refusal> CallRegistry::enter(const std::shared_ptr<Call>& call) {
  const std::lock_guard lock(mutex_);
  if (!serving_) return core::shutting_down();
  if (calls_.size() >= settings_.max_streams) {
    return core::Refusal{core::Reason::too_many_streams,
                         fmt::format("the broker already has {} open streams (max_streams)", calls_.size())};
  }
  std::uint32_t& of_client = by_client_[call->client()];
  if (of_client >= settings_.max_streams_per_client) {
    return core::Refusal{core::Reason::too_many_streams,
                         fmt::format("client {} already has {} open streams (max_streams_per_client)",
                                     quote(call->client()), of_client)};
  }
  ++of_client;
  ++by_rpc_[call->rpc()];
  calls_.emplace(call.get(), call);
  return std::nullopt;
}

void CallRegistry::leave(Call& call) {
  const std::lock_guard lock(mutex_);
  if (calls_.erase(&call) == 0) return;
  --by_rpc_[call.rpc()];
  if (--by_client_[call.client()] == 0) by_client_.erase(call.client());
}

void CallRegistry::shut_down() {
  std::vector<std::shared_ptr<Call>> open;
  {
    const std::lock_guard lock(mutex_);
    serving_ = false;
    for (const auto& entry : calls_) {
      if (auto call = entry.second.lock()) open.push_back(std::move(call));
    }
  }
  for (const auto& call : open) call->shut_down();
}

std::uint64_t CallRegistry::open_calls(std::string_view rpc) const {
  const std::lock_guard lock(mutex_);
  const auto found = by_rpc_.find(rpc);
  return found == by_rpc_.end() ? 0 : found->second;
}

}  // namespace fairlane::transport
