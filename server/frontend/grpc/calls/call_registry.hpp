#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "server/access/policy.hpp"
#include "server/config/settings.hpp"
#include "server/model/refusal.hpp"
#include "server/net/connections.hpp"

namespace fairlane::frontend {

class Call;

// The broker's open calls, who may make them, their limits, and how calls were refused. Any thread may use
// it; a call takes the lock when it begins and when it ends.
class CallRegistry {
 public:
  CallRegistry(const config::Settings& settings, runtime::SharedBudget& budget, access::PolicyRef policy)
      : connections(settings, budget), settings_(settings), budget_(budget), policy_(std::move(policy)) {}

  model::Outcome enter(const std::shared_ptr<Call>& call);
  void leave(Call& call);

  access::PolicyRef policy() const;
  // Follow it with review_calls().
  void set_policy(access::PolicyRef policy);
  // Ends the calls that have lost their identity, a right or their connection.
  void review_calls();

  // From now on only the calls that ack go on, and only Settle may begin.
  void wind_down();
  // Tells every open call to end, and refuses new ones.
  void shut_down();
  bool serving() const { return phase_ == Phase::serving; }

  void note_refusal(const Call& call, const model::Refusal& refusal);
  std::uint64_t refusals(model::Reason reason) const { return refusals_[static_cast<std::size_t>(reason)]; }
  std::uint64_t open_calls(std::string_view rpc) const;

  net::Connections connections;

 private:
  enum class Phase : std::uint8_t { serving, winding_down, shut_down };
  struct OfClient {
    std::shared_ptr<core::Account> account;
    model::PurposeCounts calls{};
  };

  std::vector<std::shared_ptr<Call>> all() const;

  const config::Settings& settings_;
  runtime::SharedBudget& budget_;
  std::array<std::atomic<std::uint64_t>, model::reason_names.size()> refusals_{};
  std::atomic<Phase> phase_{Phase::serving};

  mutable std::mutex mutex_;
  access::PolicyRef policy_;
  std::unordered_map<Call*, std::weak_ptr<Call>> calls_;
  model::PurposeCounts by_purpose_{};
  std::unordered_map<std::string, OfClient> by_client_;
  std::map<std::string_view, std::uint64_t> by_rpc_;
};

}  // namespace fairlane::frontend
