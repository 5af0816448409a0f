#pragma once

#include <array>
#include <cstdint>

#include "server/core/base/intrusive.hpp"
#include "server/core/base/types.hpp"

namespace fairlane::core {

// Measures the service that each client received against what it was due, whatever the scheduler does.
//
// Each unit served is due to the clients that are waiting, in proportion to their weights. A turn that
// leaves its client with nothing waiting is due to that client alone: one that asks for less than its share
// is entitled to all that it asks for. So is a turn that was decided by what clients have in flight: there
// the workers' time is what is shared.
class FairnessMeter {
 public:
  static constexpr std::int64_t window_seconds = 10;

  struct Service {
    double received = 0;
    double due = 0;
  };

  class Account {
   public:
    explicit Account(std::uint32_t weight) : weight_(weight) {}
    bool demands() const { return demand_ != 0; }

   private:
    friend FairnessMeter;
    Service& during(std::int64_t second);
    bool waiting() const { return hook_.is_linked(); }

    ListHook hook_;
    std::uint32_t weight_;
    bool capped_ = false;
    std::uint64_t demand_ = 0;
    double settled_level_ = 0;
    std::int64_t latest_second_ = 0;
    std::array<Service, window_seconds> seconds_{};
  };

  // A client is waiting while its demand, counted in any unit, is above zero.
  void add_demand(Account& account, std::uint64_t amount);
  void remove_demand(Account& account, std::uint64_t amount);

  // Sets the client's weight. A client that is capped by its own quota does not count as waiting.
  void change(Account& account, std::uint32_t weight, bool capped);

  // Call it after removing the demand that the turn met. Service that is `by_right` is due to its client
  // alone.
  void served(Account& account, std::uint64_t cost, bool by_right = false);

  void advance(Time now);

  // The service during the last `window_seconds`.
  Service read(Account& account);

 private:
  void settle(Account& account);
  void enter(Account& account);
  void leave(Account& account);

  List<Account, &Account::hook_> waiting_;
  std::uint64_t waiting_weight_ = 0;
  // What a client of weight one is due if it has waited for all of this second. With it, a turn need not
  // visit every waiting client.
  double level_ = 0;
  std::int64_t second_ = 0;
};

// Jain's index: 1 when all values are equal, 1/n when one of n has everything.
class JainIndex {
 public:
  void add(double value) {
    ++count_;
    sum_ += value;
    squares_ += value * value;
  }
  double value() const { return squares_ == 0 ? 1 : std::min(1.0, sum_ * sum_ / (count_ * squares_)); }

 private:
  double count_ = 0;
  double sum_ = 0;
  double squares_ = 0;
};

}  // namespace fairlane::core
