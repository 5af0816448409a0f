#include "server/runtime/budget/budget.hpp"

#include <cstdlib>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::runtime {
namespace {

constexpr std::int64_t report_step = 256 << 10;
// This much of bookkeeping and calls counts as part of the program, so that a small max_memory is left to
// messages.
constexpr std::uint64_t allowance = 4 << 20;
// A client whose calls use less than this may open more even when memory is full, as only calls can drain it.
constexpr std::uint64_t few_calls = 1 << 20;
constexpr std::uint64_t share_factor = 8;

}  // namespace

std::uint64_t SharedBudget::free_memory(std::int64_t unreported) const {
  constexpr auto relaxed = std::memory_order_relaxed;
  const std::uint64_t overhead = model::less(bookkeeping.load(relaxed) + calls.load(relaxed), allowance);
  return model::less(memory_limit, messages.load(relaxed) + unreported + overhead);
}

std::shared_ptr<core::Account> SharedBudget::account(std::string_view client) {
  const std::lock_guard lock(mutex_);
  if (const auto found = accounts_.find(client); found != accounts_.end()) {
    if (auto account = found->second.lock()) return account;
  }
  if (accounts_.size() >= prune_at_) {
    std::erase_if(accounts_, [](const auto& entry) { return entry.second.expired(); });
    prune_at_ = 2 * accounts_.size() + 64;
  }
  auto account = std::make_shared<core::Account>();
  accounts_.insert_or_assign(std::string(client), account);
  return account;
}

model::Outcome SharedBudget::check_calls(std::string_view client, const core::Account& account,
                                         std::uint64_t bytes, model::Purpose purpose) const {
  // Each purpose except publishing has a reserve of its own, of which one client may take half.
  const std::uint64_t reserve = purpose == model::Purpose::publish ? 0 : allowance / 2 + memory_limit / 32;
  if (calls_for_.of(purpose) + bytes <= reserve && account.calls_for.of(purpose) + bytes <= reserve / 2)
    return std::nullopt;
  const bool has_room = account.calls + bytes <= few_calls
                            ? bytes <= free_memory() || calls + bytes <= 2 * allowance + memory_limit / 8
                            : calls + bytes <= allowance || within_share(account, bytes);
  if (has_room) return std::nullopt;
  return memory_full(client, account, "call");
}

model::Outcome SharedBudget::check_bookkeeping(std::string_view client, const core::Account& account,
                                               std::uint64_t bytes) const {
  if (bookkeeping + bytes <= allowance || within_share(account, bytes)) return std::nullopt;
  return memory_full(client, account, "queue or setting");
}

bool SharedBudget::within_share(const core::Account& account, std::uint64_t bytes) const {
  const std::uint64_t held = account.memory();
  return core::within_share(held, bytes, core::free_for(held, bytes, free_memory(), memory_limit),
                            share_factor);
}

void SharedBudget::use_for_calls(core::Account& account, std::int64_t bytes, model::Purpose purpose) {
  account.calls_for.of(purpose) += bytes;
  calls_for_.of(purpose) += bytes;
  account.calls += bytes;
  calls += bytes;
}

model::Refusal SharedBudget::memory_full(std::string_view client, const core::Account& account,
                                         std::string_view wanted) const {
  return {model::Reason::memory_full,
          fmt::format("the broker has no memory for another {} of client {}, which holds {} bytes: {} of {} "
                      "are free (max_memory)",
                      wanted, quote(client), account.memory(), free_memory(), memory_limit),
          model::Limit::memory};
}

void ShardBudget::use_memory(std::int64_t bytes) {
  held_ += bytes;
  // An empty shard must not go on claiming what another needs for a large request.
  if (std::abs(held_ - reported_) < report_step && (held_ != 0 || reported_ == 0)) return;
  shared_.messages.fetch_add(held_ - reported_, std::memory_order_relaxed);
  reported_ = held_;
}

bool ShardBudget::take_label() {
  std::int64_t used = shared_.labels_used.load(std::memory_order_relaxed);
  while (used < shared_.label_limit) {
    if (shared_.labels_used.compare_exchange_weak(used, used + 1, std::memory_order_relaxed)) return true;
  }
  return false;
}

}  // namespace fairlane::runtime
