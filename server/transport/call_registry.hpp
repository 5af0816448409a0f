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

#include "server/config/settings.hpp"
#include "server/core/refusal.hpp"

namespace fairlane::transport {

class Call;

// The broker's open calls, their limits, and how calls were refused. Any thread may use it; a call takes the
// lock when it begins and when it ends.
class CallRegistry {
 public:
  explicit CallRegistry(const config::Settings& settings) : settings_(settings) {}

  std::optional<core::Refusal> enter(const std::shared_ptr<Call>& call);
  void leave(Call& call);

  // Tells every open call to end, and refuses new ones.
  void shut_down();
  bool serving() const { return serving_; }

  void count_refusal(core::Reason reason) { ++refusals_[static_cast<std::size_t>(reason)]; }
  std::uint64_t refusals(core::Reason reason) const { return refusals_[static_cast<std::size_t>(reason)]; }
  std::uint64_t open_calls(std::string_view rpc) const;

 private:
  const config::Settings& settings_;
  std::array<std::atomic<std::uint64_t>, core::reason_names.size()> refusals_{};
  std::atomic<bool> serving_{true};

  mutable std::mutex mutex_;
  std::unordered_map<Call*, std::weak_ptr<Call>> calls_;
  std::unordered_map<std::string, std::uint32_t> by_client_;
  std::map<std::string_view, std::uint64_t> by_rpc_;
};

}  // namespace fairlane::transport
