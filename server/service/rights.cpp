#include "server/service/rights.hpp"

#include <fmt/core.h>

namespace fairlane::service {

Refusal unknown_caller(const access::Credentials& credentials) {
  const auto& names = credentials.certificate_names;
  if (!credentials.vouched_client.empty()) {
    return {Reason::unauthenticated,
            fmt::format("client {} is not in the access file of the broker that has the queue",
                        quote(credentials.vouched_client))};
  }
  return {Reason::unauthenticated,
          credentials.token
              ? "the token is not known, or has been revoked; send it as `authorization: Bearer TOKEN`"
          : names.empty()
              ? "this broker needs a token, as `authorization: Bearer TOKEN`, or a client certificate"
              : fmt::format("no client has the certificate name {}", quote(names.front()))};
}

Outcome Rights::review(const access::Policy& policy) {
  const std::lock_guard lock(mutex_);
  if (revoked_) return revoked_;
  grant_ = policy.identify(caller_.credentials);
  if (!grant_ || (policy.authenticates() && grant_->client != caller_.client))
    revoked_ = unknown_caller(caller_.credentials);
  for (const Use& used : uses_) revoked_ = unless_granted(used.right, used.queue);
  return revoked_;
}

Outcome Rights::unless_granted(Right right, std::string_view queue) const {
  if (revoked_ || caller_.credentials.internal) return revoked_;
  if (!grant_) return unknown_caller(caller_.credentials);
  if (grant_->may(right, queue)) return std::nullopt;
  const std::string what =
      right == Right::see
          ? "any right"
          : fmt::format("the right to {}", access::right_names[static_cast<std::size_t>(right)]);
  return Refusal{Reason::permission_denied, fmt::format("client {} does not have {} on queue {}",
                                                        quote(grant_->client), what, quote(queue))};
}

Outcome Rights::check(Right right, std::string_view queue) const {
  const std::lock_guard lock(mutex_);
  return unless_granted(right, queue);
}

Outcome Rights::use(Right right, std::string_view queue) {
  const std::lock_guard lock(mutex_);
  if (uses_.size() == 2) uses_.erase(uses_.begin());
  uses_.push_back({right, std::string(queue)});
  return unless_granted(right, queue);
}

Visible Rights::visible(Right right) const {
  const std::lock_guard lock(mutex_);
  return [grant = revoked_ ? nullptr : grant_, right](std::string_view queue) {
    return grant && grant->may(right, queue);
  };
}

}  // namespace fairlane::service
