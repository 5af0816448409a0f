#include "server/core/dispatch/pending_dead_letters.hpp"

#include "server/core/clients.hpp"

namespace fairlane::core {
namespace {

// Each is a copy that a full dead-letter queue keeps waiting, outside the budget.
constexpr std::uint32_t max_under_way = 64;

}  // namespace

void PendingDeadLetters::send() {
  for (auto next = all_.upper_bound(last_sent_); next != all_.end() && under_way_ < max_under_way; ++next) {
    const auto& [slice, reason] = next->second;
    const Source& source = *slice.run->source;
    last_sent_ = next->first;
    ++under_way_;
    way_->send({group_number_, last_sent_, group_, source.client->name, source.name, reason, slice});
  }
}

}  // namespace fairlane::core
