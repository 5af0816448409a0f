#include "client/src/connection/broker_locator.hpp"

#include <random>

#include "client/src/security/credentials.hpp"
#include "common/fields.hpp"

namespace fairlane::detail {

BrokerLocator::BrokerLocator(const ConnectionOptions& options, const Destination& destination)
    : options_(options),
      servers_(split_servers(options.server)),
      current_(has_choice() ? std::random_device()() : 0) {
  if (!has_choice() || destination.queue.empty()) return;
  wire::put(question_, 1, destination.queue);
  wire::put(question_, 2, destination.source);
}

BrokerLocator::Target BrokerLocator::first() {
  untried_ = servers_.size();
  return try_another();
}

BrokerLocator::Target BrokerLocator::try_another() {
  --untried_;
  current_ = (current_ + 1) % servers_.size();
  stage_ = question_.empty() ? Stage::at_server : Stage::asking;
  owner_.clear();
  return {servers_[current_], question_};
}

// The rules for a token hold for this address too.
void BrokerLocator::answered(std::string_view locate_response) {
  options_.server = wire::Fields(locate_response).bytes(1);
  const bool usable =
      !socket_path(options_.server) && split_servers(options_.server).size() == 1 && check(options_).ok();
  if (usable) owner_ = options_.server;
}

std::optional<BrokerLocator::Target> BrokerLocator::next(const CallResult& ending) {
  const bool silent = stage_ == Stage::asking && !ending.status.ok() && ending.reason.empty() &&
                      (ending.is_outage() || ending.status.code() == Code::deadline_exceeded);
  if (stage_ != Stage::at_owner && (ending.unconnected || silent) && untried_ > 0) return try_another();
  if (ending.unconnected ? stage_ != Stage::at_owner : stage_ != Stage::asking) return std::nullopt;
  // Whatever was wrong with the question, the real call is told the same in its own terms.
  const bool to_owner = stage_ == Stage::asking && !owner_.empty();
  stage_ = to_owner ? Stage::at_owner : Stage::at_server;
  return Target{to_owner ? owner_ : servers_[current_]};
}

}  // namespace fairlane::detail
