// Which calls a connection may carry, and whose limits it counts against.
#include <fmt/core.h>

#include "common/text.hpp"
#include "server/net/connections.hpp"

namespace fairlane::net {
namespace {

using model::Purpose;

struct PlaceRequest {
  Purpose purpose;
  std::optional<ConnectionPlace> held;
  // The caller has used the connection before.
  bool returning = false;
};

// Past `limit`, consumers may take half of `spare` and administration three quarters.
std::optional<ConnectionPlace> find_place(const PlaceRequest& request, model::PurposeCounts counts,
                                          std::uint32_t limit, std::uint32_t spare) {
  const auto& [purpose, held, returning] = request;
  if (held && held->purpose <= purpose) return held;
  if (held && !held->reserved) return ConnectionPlace{purpose};
  if (held) --counts.of(held->purpose);
  if (counts.total() < limit) return ConnectionPlace{purpose};
  // A worker may have to publish before it can ack.
  if (held && held->purpose == Purpose::consume && returning) return held;
  const std::uint32_t reserve = purpose == Purpose::administer ? spare - spare / 4 : spare / 2;
  if (!counts.has_room(purpose, limit) || counts.total() - limit >= reserve) return std::nullopt;
  return ConnectionPlace{purpose, /*reserved=*/true};
}

model::Refusal too_many(model::Limit limit, const std::string& who, std::uint32_t count) {
  return {model::Reason::too_many_connections,
          fmt::format("{} already has {} connections ({})", who, count, name_of(limit)), limit};
}

}  // namespace

model::Result<ConnectionUseRef> Connections::enter(Connection& connection, const std::string& client,
                                                   Purpose purpose) {
  using Clock = std::chrono::steady_clock;
  if (const model::Refusal* why = connection.closing()) return *why;
  std::unique_lock lock(mutex_);
  // A watch of the broker's health comes before the calls that tell what the connection is for.
  if (!connection.listed_ || purpose == Purpose::watch_health) return nullptr;
  model::Outcome refusal = place(connection, client, purpose);
  if (const model::Time start = refusal ? Clock::now() : model::Time(); refusal && start >= next_recount_) {
    // Some may have closed since the last sweep. Looking takes at most a tenth of the time.
    next_recount_ = model::never;
    lock.unlock();
    forget_closed();
    lock.lock();
    next_recount_ = start + 10 * (Clock::now() - start);
    if (!connection.listed_) return nullptr;
    refusal = place(connection, client, purpose);
  }
  if (refusal) {
    // A publisher that began by creating its queue must not go on holding a reserved place.
    if (connection.place_ && connection.uses_ == 0 &&
        (connection.place_->reserved || connection.users_.begin()->second.place.reserved)) {
      give_up_place(connection);
      join_pending(connection);
    }
    return *refusal;
  }

  Connection::User& user = connection.users_.at(client);
  ConnectionUseRef& use = user.uses.of(purpose);
  if (!use) use = std::make_shared<ConnectionUse>(client, purpose);
  if (const model::Refusal* why = use->ending()) return *why;
  if (use->calls_++ == 0 && ++connection.uses_ > 1) connection.shared_ = true;
  ++user.calls;
  return use;
}

void Connections::leave(Connection& connection, ConnectionUse& use) {
  const std::lock_guard lock(mutex_);
  if (!connection.listed_) return;
  const auto user = connection.users_.find(use.client_);
  if (--use.calls_ == 0) {
    --connection.uses_;
    if (use.ending_) user->second.uses.of(use.purpose_).reset();
  }
  if (--user->second.calls != 0 || connection.users_.size() == 1) return;
  remove_user(connection, user);
  charge(connection, connection.place_);
}

model::Outcome Connections::place(Connection& connection, const std::string& client, Purpose purpose) {
  auto user = connection.users_.find(client);
  const bool returning = user != connection.users_.end();
  if (returning && user->second.place.purpose <= purpose && connection.place_->purpose <= purpose)
    return std::nullopt;

  const auto known = by_client_.find(client);
  const model::PurposeCounts own = known != by_client_.end() ? known->second : model::PurposeCounts{};
  const auto own_place =
      find_place({purpose, returning ? std::optional(user->second.place) : std::nullopt, returning}, own,
                 max_adopted_per_client, max_pending / 2);
  if (!own_place)
    return too_many(model::Limit::connections_per_client, "client " + quote(client), own.total());
  const auto found = find_place({purpose, connection.place_, returning}, adopted_, max_adopted, max_pending);
  if (!found) return too_many(model::Limit::connections, "the broker", adopted_.total());
  std::shared_ptr<core::Account> account = returning ? user->second.account : budget_.account(client);
  if (!connection.place_) {
    if (auto refusal = budget_.check_calls(client, *account, connection_bytes_ + call_bytes, purpose))
      return refusal;
    leave_pending(connection);
  }

  if (returning) {
    --by_client_[client].of(std::exchange(user->second.place, *own_place).purpose);
  } else {
    if (!connection.users_.empty()) connection.shared_ = true;
    if (!connection.users_.empty() && connection.uses_ == 0)
      remove_user(connection, connection.users_.begin());
    connection.users_.emplace(client, Connection::User{std::move(account), *own_place});
  }
  ++by_client_[client].of(own_place->purpose);
  charge(connection, found);
  return std::nullopt;
}

void Connections::remove_user(Connection& connection, Users::iterator user) {
  const auto own = by_client_.find(user->first);
  --own->second.of(user->second.place.purpose);
  if (own->second.total() == 0) by_client_.erase(own);
  connection.users_.erase(user);
}

// While several clients use a connection, its memory is none of theirs.
void Connections::charge(Connection& connection, std::optional<ConnectionPlace> place) {
  if (connection.place_) {
    --adopted_.of(connection.place_->purpose);
    budget_.use_for_calls(*connection.account_, -connection_bytes_, connection.place_->purpose);
  }
  connection.place_ = place;
  connection.adopted_ = place.has_value();
  connection.account_ = connection.users_.size() == 1 ? connection.users_.begin()->second.account : common_;
  if (!place) return;
  ++adopted_.of(place->purpose);
  budget_.use_for_calls(*connection.account_, connection_bytes_, place->purpose);
}

void Connections::give_up_place(Connection& connection) {
  while (!connection.users_.empty()) remove_user(connection, connection.users_.begin());
  charge(connection, std::nullopt);
}

}  // namespace fairlane::net
