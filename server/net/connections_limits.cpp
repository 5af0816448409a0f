// Decides which calls a connection may carry, and whose limits it counts against.
#include <fmt/core.h>

#include "common/text.hpp"
#include "server/net/connections.hpp"

namespace fairlane::net {
namespace {

using model::Purpose;

struct SlotRequest {
  Purpose purpose;
  std::optional<ConnectionSlot> held;
  // Whether this client has used the connection before.
  bool returning = false;
};

// Returns the slot that the connection gets, or nothing if there is no room. Once `limit` is reached,
// consumers may still take half of the `spare` slots, and administration three quarters.
std::optional<ConnectionSlot> find_slot(const SlotRequest& request, model::PurposeCounts counts,
                                        std::uint32_t limit, std::uint32_t spare) {
  const auto& [purpose, held, returning] = request;
  if (held && held->purpose <= purpose) return held;
  if (held && !held->reserved) return ConnectionSlot{purpose};
  if (held) --counts.of(held->purpose);
  if (counts.total() < limit) return ConnectionSlot{purpose};
  // A worker may have to publish before it can ack.
  if (held && held->purpose == Purpose::consume && returning) return held;
  const std::uint32_t reserve = purpose == Purpose::administer ? spare - spare / 4 : spare / 2;
  if (!counts.has_room(purpose, limit) || counts.total() - limit >= reserve) return std::nullopt;
  return ConnectionSlot{purpose, /*reserved=*/true};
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
  // Clients start a health watch before the calls that show what the connection is for, so it takes no slot.
  if (!connection.registered_ || purpose == Purpose::watch_health) return nullptr;
  model::Outcome refusal = admit(connection, client, purpose);
  if (const model::Time start = refusal ? Clock::now() : model::Time(); refusal && start >= next_recount_) {
    // Connections may have closed since the last measurement. Recounting them takes at most a tenth of the
    // time.
    next_recount_ = model::never;
    lock.unlock();
    unregister_closed();
    lock.lock();
    next_recount_ = start + 10 * (Clock::now() - start);
    if (!connection.registered_) return nullptr;
    refusal = admit(connection, client, purpose);
  }
  if (refusal) {
    // A publisher that began by creating its queue must not go on holding a reserved slot.
    if (connection.slot_ && connection.uses_ == 0 &&
        (connection.slot_->reserved || connection.users_.begin()->second.slot.reserved)) {
      release_slot(connection);
      add_pending(connection);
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
  if (!connection.registered_) return;
  const auto user = connection.users_.find(use.client_);
  if (--use.calls_ == 0) {
    --connection.uses_;
    if (use.ending_) user->second.uses.of(use.purpose_).reset();
  }
  if (--user->second.calls != 0 || connection.users_.size() == 1) return;
  remove_user(connection, user);
  set_slot(connection, connection.slot_);
}

model::Outcome Connections::admit(Connection& connection, const std::string& client, Purpose purpose) {
  auto user = connection.users_.find(client);
  const bool returning = user != connection.users_.end();
  if (returning && user->second.slot.purpose <= purpose && connection.slot_->purpose <= purpose)
    return std::nullopt;

  const auto known = by_client_.find(client);
  const model::PurposeCounts own = known != by_client_.end() ? known->second : model::PurposeCounts{};
  const auto own_slot =
      find_slot({purpose, returning ? std::optional(user->second.slot) : std::nullopt, returning}, own,
                max_adopted_per_client, max_pending / 2);
  if (!own_slot)
    return too_many(model::Limit::connections_per_client, "client " + quote(client), own.total());
  const auto found = find_slot({purpose, connection.slot_, returning}, admitted_, max_adopted, max_pending);
  if (!found) return too_many(model::Limit::connections, "the broker", admitted_.total());
  std::shared_ptr<core::Account> account = returning ? user->second.account : budget_.account(client);
  if (!connection.slot_) {
    if (auto refusal = budget_.check_calls(client, *account, connection_bytes_ + call_bytes, purpose))
      return refusal;
    remove_pending(connection);
  }

  if (returning) {
    --by_client_[client].of(std::exchange(user->second.slot, *own_slot).purpose);
  } else {
    if (!connection.users_.empty()) connection.shared_ = true;
    if (!connection.users_.empty() && connection.uses_ == 0)
      remove_user(connection, connection.users_.begin());
    connection.users_.emplace(client, Connection::User{std::move(account), *own_slot});
  }
  ++by_client_[client].of(own_slot->purpose);
  set_slot(connection, found);
  return std::nullopt;
}

void Connections::remove_user(Connection& connection, Users::iterator user) {
  const auto own = by_client_.find(user->first);
  --own->second.of(user->second.slot.purpose);
  if (own->second.total() == 0) by_client_.erase(own);
  connection.users_.erase(user);
}

// Also charges the connection's memory to its client, or to a common account while several clients use it.
void Connections::set_slot(Connection& connection, std::optional<ConnectionSlot> slot) {
  if (connection.slot_) {
    --admitted_.of(connection.slot_->purpose);
    budget_.use_for_calls(*connection.account_, -connection_bytes_, connection.slot_->purpose);
  }
  connection.slot_ = slot;
  connection.admitted_ = slot.has_value();
  connection.account_ = connection.users_.size() == 1 ? connection.users_.begin()->second.account : common_;
  if (!slot) return;
  ++admitted_.of(slot->purpose);
  budget_.use_for_calls(*connection.account_, connection_bytes_, slot->purpose);
}

void Connections::release_slot(Connection& connection) {
  while (!connection.users_.empty()) remove_user(connection, connection.users_.begin());
  set_slot(connection, std::nullopt);
}

}  // namespace fairlane::net
