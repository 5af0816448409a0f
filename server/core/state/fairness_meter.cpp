#include "server/core/state/fairness_meter.hpp"

#include <algorithm>

#include "common/check.hpp"

namespace fairlane::core {

FairnessMeter::Service& FairnessMeter::Account::during(std::int64_t second) {
  for (std::int64_t stale = std::max(latest_second_, second - window_seconds) + 1; stale <= second; ++stale) {
    seconds_[stale % window_seconds] = {};
  }
  latest_second_ = second;
  return seconds_[second % window_seconds];
}

void FairnessMeter::enter(Account& account) {
  if (account.waiting() || !account.demands() || account.capped_) return;
  waiting_.push_back(account);
  waiting_weight_ += account.weight_;
  account.settled_level_ = level_;
}

void FairnessMeter::leave(Account& account) {
  if (!account.waiting()) return;
  settle(account);
  account.hook_.unlink();
  waiting_weight_ -= account.weight_;
}

void FairnessMeter::add_demand(Account& account, std::uint64_t amount) {
  account.demand_ += amount;
  enter(account);
}

void FairnessMeter::remove_demand(Account& account, std::uint64_t amount) {
  FAIRLANE_CHECK(amount <= account.demand_);
  account.demand_ -= amount;
  if (!account.demands()) leave(account);
}

void FairnessMeter::change(Account& account, std::uint32_t weight, bool capped) {
  leave(account);
  account.weight_ = weight;
  account.capped_ = capped;
  enter(account);
}

void FairnessMeter::served(Account& account, std::uint64_t cost, bool by_right) {
  const auto units = static_cast<double>(cost);
  Service& service = account.during(second_);
  service.received += units;
  if (account.waiting() && !by_right) {
    level_ += units / static_cast<double>(waiting_weight_);
  } else {
    service.due += units;
  }
}

void FairnessMeter::advance(Time now) {
  const std::int64_t second = std::chrono::floor<std::chrono::seconds>(now.time_since_epoch()).count();
  if (second <= second_) return;
  if (level_ != 0) {
    for (Account& account : waiting_) {
      settle(account);
      account.settled_level_ = 0;
    }
  }
  level_ = 0;
  second_ = second;
}

FairnessMeter::Service FairnessMeter::read(Account& account) {
  if (account.waiting()) settle(account);
  account.during(second_);
  Service total;
  for (const Service& service : account.seconds_) {
    total.received += service.received;
    total.due += service.due;
  }
  return total;
}

void FairnessMeter::settle(Account& account) {
  account.during(second_).due += (level_ - account.settled_level_) * account.weight_;
  account.settled_level_ = level_;
}

}  // namespace fairlane::core
