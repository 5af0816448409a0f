#include "client/src/connection/broker_locator.hpp"

#include <random>

#include "client/src/security/credentials.hpp"
#include "common/fields.hpp"

namespace fairlane::detail {

BrokerLocator::BrokerLocator(const ConnectionOptions& options, const Destination& destination)
    : options_(options),
      servers_(split_servers(options.server)),
      current_(has_several_servers() ? std::random_device()() : 0) {
  if (!has_several_servers() || destination.queue.empty()) return;
  wire::put(locate_request_, 1, destination.queue);
  wire::put(locate_request_, 2, destination.source);
}

BrokerLocator::Target BrokerLocator::first() {
  untried_ = servers_.size();
  return try_another();
}

BrokerLocator::Target BrokerLocator::try_another() {
  --untried_;
  current_ = (current_ + 1) % servers_.size();
  stage_ = locate_request_.empty() ? Stage::at_server : Stage::locating;
  owner_.clear();
  return {servers_[current_], locate_request_};
}

// The owner's address must pass the same checks as the user's, so that a token is not sent unprotected.
void BrokerLocator::answered(std::string_view locate_response) {
  options_.server = wire::Fields(locate_response).bytes(1);
  const bool usable =
      !socket_path(options_.server) && split_servers(options_.server).size() == 1 && check(options_).ok();
  if (usable) owner_ = options_.server;
}

std::optional<BrokerLocator::Target> BrokerLocator::next(const CallResult& result) {
  const bool unanswered = stage_ == Stage::locating && !result.status.ok() && result.reason.empty() &&
                          (result.is_outage() || result.status.code() == Code::deadline_exceeded);
  if (stage_ != Stage::at_owner && (result.unconnected || unanswered) && untried_ > 0) return try_another();
  if (result.unconnected ? stage_ != Stage::at_owner : stage_ != Stage::locating) return std::nullopt;
  // If Locate failed, the real call is made anyway, and reports the same problem in its own terms.
  const bool to_owner = stage_ == Stage::locating && !owner_.empty();
  stage_ = to_owner ? Stage::at_owner : Stage::at_server;
  return Target{to_owner ? owner_ : servers_[current_]};
}

}  // namespace fairlane::detail
