#pragma once

#include <mutex>
#include <string>
#include <vector>

#include "server/service/caller.hpp"
#include "server/service/types.hpp"

namespace fairlane::service {

using access::Right;

// What the caller of one call may do. Any thread may use it.
class Rights {
 public:
  // Until the first review(), only the broker's own work is allowed anything.
  explicit Rights(const Caller& caller) : caller_(caller) {}

  // Identifies the caller under this policy. After a refusal, nothing more is allowed.
  Outcome review(const access::Policy& policy);

  Outcome check(Right right, std::string_view queue) const;
  // The same, and each later review() checks this right again.
  Outcome use(Right right, std::string_view queue);
  Visible visible(Right right) const;

 private:
  struct Use {
    Right right;
    std::string queue;
  };

  // It needs the lock.
  Outcome unless_granted(Right right, std::string_view queue) const;

  const Caller& caller_;
  mutable std::mutex mutex_;
  access::GrantRef grant_;
  Outcome revoked_;
  // The last two: a publish stream may wait on one queue with a request for the next.
  std::vector<Use> uses_;
};

Refusal unknown_caller(const access::Credentials& credentials);

}  // namespace fairlane::service
