#include "tests/server/core/model.hpp"

#include <algorithm>

#include "server/model/tags.hpp"

namespace fairlane::testing {

void Model::join(int consumer, const model::Subscription& subscription) {
  consumers_[consumer] = {subscription};
  for (auto& entry : sources_) entry.second.has_met_another |= consumers_.size() > 1;
}

void Model::stored(std::uint64_t id, const SourceName& source, const std::string& payload,
                   model::Time published, model::Time due) {
  Source& into = sources_[source];
  into.ids.insert(id);
  into.has_met_another |= consumers_.size() > 1;
  messages_[id] = {source, payload, published, due};
}

std::vector<std::uint64_t> Model::ids(const model::Scope& scope) const {
  std::vector<std::uint64_t> found;
  for (const auto& [id, message] : messages_) {
    const auto& [client, source] = message.source;
    if ((scope.client.empty() || scope.client == client) && (scope.source.empty() || scope.source == source))
      found.push_back(id);
  }
  return found;
}

void Model::list(std::map<std::uint64_t, std::size_t>& sizes, std::set<SourceName>& sources) const {
  for (const auto& [id, message] : messages_) sizes[id] = message.payload.size();
  for (const auto& entry : sources_) sources.insert(entry.first);
}

std::vector<std::uint64_t> Model::ids_held(int consumer, model::TagRange tags) const {
  std::vector<std::uint64_t> ids;
  for (const auto& [tag, id] : consumers_.at(consumer).id_by_tag) {
    if (tag >= tags.first.value && tag < tags.end().value) ids.push_back(id);
  }
  return ids;
}

std::vector<std::uint64_t> Model::tags_held(int consumer) const {
  std::vector<std::uint64_t> tags;
  for (const auto& held : consumers_.at(consumer).id_by_tag) tags.push_back(held.first);
  return tags;
}

std::vector<std::uint64_t> Model::in_flight(const Source& source) const {
  std::vector<std::uint64_t> ids;
  for (const std::uint64_t id : source.ids) {
    if (messages_.at(id).holder != nobody) ids.push_back(id);
  }
  return ids;
}

void Model::restart_timeout(Message& message) {
  message.deadline = {now_ + config_.ack_timeout, ++deadlines_set_};
}

void Model::settle(int consumer, const model::Settlement& settlement) {
  Consumer& settling = consumers_.at(consumer);
  settling.silent = false;
  const auto note_settled = [&](std::uint64_t id) {
    settling.last_settled = std::max(settling.last_settled, messages_.at(id).tag);
  };
  for (const model::TagRange tags : settlement.acks) {
    for (const std::uint64_t id : ids_held(consumer, tags)) {
      note_settled(id);
      acknowledge(id);
    }
  }
  for (const model::Nack& nack : settlement.nacks) {
    for (const std::uint64_t id : ids_held(consumer, nack.tags)) {
      if (messages_.at(id).holder != consumer) continue;
      note_settled(id);
      fail(id, Cause::nack, /*charged=*/true, nack);
    }
  }
  for (const model::TagRange tags : model::without_overlaps(settlement.extensions)) {
    for (const std::uint64_t id : ids_held(consumer, tags)) restart_timeout(messages_.at(id));
  }
  if (settlement.max_in_flight != 0) {
    settling.subscription.max_in_flight = settlement.max_in_flight;
    settling.paused = false;
  }
  if (settlement.release_except) release(consumer, *settlement.release_except);
}

void Model::release(int consumer, const std::vector<model::TagRange>& kept) {
  std::set<std::uint64_t> keeping;
  for (const model::TagRange tags : kept) {
    for (const std::uint64_t id : ids_held(consumer, tags)) keeping.insert(id);
  }
  std::set<SourceName> broken_off;
  for (const auto& [tag, id] : std::map(consumers_.at(consumer).id_by_tag)) {
    Message& message = messages_.at(id);
    if (!keeping.contains(id)) {
      take_back(message, /*revoke=*/false, /*seen=*/false);
      broken_off.insert(message.source);
    } else if (leased() && broken_off.contains(message.source)) {
      take_back(message, /*revoke=*/true);
    }
  }
  consumers_.at(consumer).paused = true;
}

void Model::acknowledge(std::uint64_t id, bool revoke) {
  Message& message = messages_.at(id);
  take_back(message, revoke);
  Source& source = sources_.at(message.source);
  source.after_failure = false;
  source.may_be_moving = source.has_met_another && !in_flight(source).empty();
  erase(id);
}

void Model::erase(std::uint64_t id) {
  const SourceName name = messages_.at(id).source;
  messages_.erase(id);
  sources_.at(name).ids.erase(id);
  if (sources_.at(name).ids.empty()) sources_.erase(name);
}

// They are the first messages of their sources, so what a source was waiting for goes with them.
void Model::remove(const std::vector<std::uint64_t>& ids) {
  for (const std::uint64_t id : ids) {
    if (messages_.at(id).holder != nobody) {
      acknowledge(id, /*revoke=*/true);
      continue;
    }
    Source& source = sources_.at(messages_.at(id).source);
    source = {
        .ids = source.ids, .has_met_another = source.has_met_another, .may_be_moving = source.may_be_moving};
    erase(id);
  }
}

std::uint64_t Model::purge(const model::Scope& scope) {
  const std::vector<std::uint64_t> purged = ids(scope);
  remove(purged);
  return purged.size();
}

bool Model::is_halted(const Source& source) const {
  const Message& first = messages_.at(*source.ids.begin());
  return config_.on_max_attempts == model::OnMaxAttempts::halt && exhausted(first) &&
         first.holder == nobody && !first.dead_lettering && !source.skips && source.not_before <= now_;
}

std::vector<Model::SourceName> Model::halted() const {
  std::vector<SourceName> names;
  for (const auto& [name, source] : sources_) {
    if (is_halted(source)) names.push_back(name);
  }
  return names;
}

bool Model::resume(const SourceName& name, bool skip) {
  if (!sources_.contains(name) || !is_halted(sources_.at(name))) return false;
  Source& source = sources_.at(name);
  if (!skip) messages_.at(*source.ids.begin()).failures = 0;
  source.skips = skip;
  if (skip && config_.dead_letter_queue.empty()) remove({*source.ids.begin()});
  return true;
}

void Model::dead_letter_sent(std::uint64_t id, std::string_view payload, std::string_view reason) {
  require(messages_.contains(id) && messages_.at(id).payload == payload,
          "a dead letter is not one of the messages");
  Message& message = messages_.at(id);
  const Source& source = sources_.at(message.source);
  require(exhausted(message) && message.holder == nobody,
          "a message became a dead letter before its last attempt");
  require(reason == message.reason, "a dead letter has the wrong reason");
  require(!std::exchange(message.dead_lettering, true), "a dead letter was sent twice");
  require(config_.on_max_attempts != model::OnMaxAttempts::halt || source.skips,
          "a source that should halt went on");
  require(!leased() || id == *source.ids.begin(), "a dead letter passed an earlier message of its source");
}

void Model::dead_letter_answered(std::uint64_t id, bool stored) {
  if (!messages_.contains(id)) return;
  if (stored) return remove({id});
  Message& message = messages_.at(id);
  Source& source = sources_.at(message.source);
  message.dead_lettering = source.skips = false;
  source.timed_out_on = nobody;
  (leased() ? source.not_before : message.not_before) = now_ + std::chrono::seconds(1);
}

void Model::leave(int consumer, model::Departure departure) {
  const auto& held = consumers_.at(consumer).id_by_tag;
  const Cause cause = departure == model::Departure::lost ? Cause::lost : Cause::returned;
  const bool charged = cause == Cause::lost && !held.empty() && is_to_blame(held.begin()->second, cause);
  while (!held.empty()) fail(held.begin()->second, cause, charged);
  consumers_.erase(consumer);
}

bool Model::expire() {
  std::vector<std::uint64_t> expired;
  for (const auto& [id, message] : messages_) {
    if (config_.message_ttl != model::Duration::zero() && message.published + config_.message_ttl <= now_)
      expired.push_back(id);
  }
  remove(expired);

  std::map<std::pair<model::Time, std::uint64_t>, std::uint64_t> overdue;
  for (const auto& [id, message] : messages_) {
    if (message.holder != nobody && message.deadline.first <= now_) overdue[message.deadline] = id;
  }
  for (const auto& entry : overdue) {
    if (messages_.at(entry.second).holder != nobody) time_out(entry.second);
  }
  return !expired.empty();
}

void Model::time_out(std::uint64_t id) {
  Consumer& holder = consumers_.at(messages_.at(id).holder);
  const bool another_answers =
      std::ranges::any_of(consumers_, [](const auto& entry) { return !entry.second.silent; });
  if (!holder.silent) holder.silent_from = holder.next_tag;
  holder.dropped =
      messages_.at(id).tag >= holder.silent_from && (holder.subscription.drop_when_silent || another_answers);
  if (!holder.dropped) return fail(id, Cause::timeout, is_to_blame(id, Cause::timeout));
  holder.reading = false;
  while (!holder.id_by_tag.empty())
    fail(holder.id_by_tag.begin()->second, Cause::returned, /*charged=*/false);
}

bool Model::is_to_blame(std::uint64_t id, Cause cause) const {
  const Message& message = messages_.at(id);
  const Consumer& holder = consumers_.at(message.holder);
  const std::vector<std::uint64_t> of_source = in_flight(sources_.at(message.source));
  if (leased() && of_source.front() != id) return false;
  if (cause == Cause::timeout && message.tag < holder.last_settled) return true;
  if (holder.silent && holder.hung_on != id) return false;
  const bool alone = holder.id_by_tag.size() == 1;
  return alone || (cause == Cause::timeout && leased() && of_source.size() == holder.id_by_tag.size() &&
                   message.failures + 1 != config_.max_attempts);
}

void Model::fail(std::uint64_t id, Cause cause, bool charged, const model::Nack& nack) {
  Message& message = messages_.at(id);
  const int holder = message.holder;
  const bool suspicious = cause == Cause::lost || (cause == Cause::timeout && !charged);
  if (charged) {
    ++message.failures;
    message.reason = cause == Cause::timeout ? "ack timeout"
                     : cause == Cause::lost  ? "consumer lost"
                                             : nack.reason;
    if (message.reason.empty() && exhausted(message)) message.reason = "nacked";
  }
  if (suspicious) ++message.suspicion;
  if (cause == Cause::nack) message.suspicion = 0;
  if (cause == Cause::timeout && !std::exchange(consumers_.at(holder).silent, true))
    consumers_.at(holder).hung_on = id;
  model::Time not_before = now_;
  if (cause == Cause::nack && !exhausted(message)) {
    const model::Duration backoff = limits_.retry_backoff * (1 << std::min(message.failures - 1, 20U));
    not_before += nack.retry_after.value_or(std::min(backoff, limits_.max_retry_backoff));
  }
  const bool echoed = cause == Cause::nack && leased() && consumers_.at(holder).subscription.revoke_nacked;
  take_back(message, cause == Cause::timeout || echoed);
  if (!leased()) {
    message.not_before = not_before;
    return;
  }
  Source& source = sources_.at(message.source);
  for (const std::uint64_t other : in_flight(source)) {
    if (suspicious) ++messages_.at(other).suspicion;
    take_back(messages_.at(other), cause == Cause::nack || cause == Cause::timeout);
  }
  source.after_failure = true;
  source.may_be_moving = false;
  source.not_before = not_before;
  if (cause != Cause::timeout) return;
  source.timed_out_on = holder;
  source.avoid_until = now_ + config_.ack_timeout;
}

void Model::take_back(Message& message, bool revoke, bool seen) {
  Consumer& holder = consumers_.at(message.holder);
  message.seen = message.seen || seen;
  holder.holds_suspect = holder.last_attempt = false;
  holder.id_by_tag.erase(message.tag);
  if (revoke) holder.revocations_due.insert(message.tag);
  message.holder = nobody;
}

void Model::revoked(int consumer, std::uint64_t tag) {
  require(consumers_.at(consumer).revocations_due.erase(tag) == 1, "a tag was revoked without cause");
}

const char* Model::hindrance(std::uint64_t id) const {
  const Message& message = messages_.at(id);
  if (message.holder != nobody) return "the message is already in flight";
  if (message.not_before > now_) return "the message is backing off";
  if (message.dead_lettering || exhausted(message)) return "the message has had its attempts";
  const std::set<std::uint64_t>& of_source = sources_.at(message.source).ids;
  const auto delayed = [&](std::uint64_t other) { return messages_.at(other).due > now_; };
  if (std::any_of(of_source.begin(), of_source.upper_bound(id), delayed)) return "the source is delayed";
  const std::uint32_t quota = config_.quota_of(message.source.first).in_flight_messages;
  const auto of_client = [&](const auto& entry) {
    return entry.second.holder != nobody && entry.second.source.first == message.source.first;
  };
  if (quota != 0 && std::count_if(messages_.begin(), messages_.end(), of_client) >= quota)
    return "the client has its quota in flight";
  return nullptr;
}

bool Model::leads_with_suspect(const Source& source) const {
  const auto next =
      std::ranges::find_if(source.ids, [&](std::uint64_t id) { return hindrance(id) == nullptr; });
  return next != source.ids.end() && is_suspect(messages_.at(*next));
}

const char* Model::isolation_objection(const Message& message, const Consumer& taker) const {
  if (taker.holds_suspect) return "the consumer holds a suspect";
  if (!is_suspect(message)) return nullptr;
  if (!taker.id_by_tag.empty()) return "a suspect must be alone on its consumer";
  for (const auto& [number, other] : consumers_) {
    if (taker.silent && !other.silent) return "a suspect must go to a consumer that answers";
    if (other.last_attempt || (other.holds_suspect && is_last_attempt(message)))
      return "a last attempt must not run beside another suspect";
  }
  return nullptr;
}

const char* Model::objection(std::uint64_t id, int consumer) const {
  const Consumer& taker = consumers_.at(consumer);
  if (taker.id_by_tag.size() >= taker.subscription.max_in_flight) return "the consumer has no credit";
  if (!taker.reading) return "the consumer's sink is full";
  if (taker.paused) return "the consumer has released its messages";
  const Message& message = messages_.at(id);
  if (const char* reason = hindrance(id)) return reason;
  if (const char* reason = isolation_objection(message, taker)) return reason;
  const auto ready = [&](std::uint64_t other) { return hindrance(other) == nullptr; };
  const Source& source = sources_.at(message.source);
  if (const std::uint32_t most = taker.subscription.max_in_flight_per_source; most != 0) {
    const auto of_taker = [&](std::uint64_t other) { return messages_.at(other).holder == consumer; };
    if (std::count_if(source.ids.begin(), source.ids.end(), of_taker) >= most)
      return "the consumer has its most messages of the source";
  }
  if (config_.ordering == model::Ordering::relaxed || (!leased() && leads_with_suspect(source))) {
    const auto passed = [&](std::uint64_t other) { return other < id && ready(other); };
    const bool overtakes = std::any_of(source.ids.begin(), source.ids.end(), passed);
    return overtakes ? "out of order: a message passed a waiting one of its source" : nullptr;
  }
  if (!leased()) {
    const auto first = std::find_if(messages_.begin(), messages_.end(), [&](const auto& entry) {
      return ready(entry.first) && !leads_with_suspect(sources_.at(entry.second.source));
    });
    return first->first == id ? nullptr : "out of order: an earlier message of the queue is waiting";
  }

  std::uint32_t held = 0;
  for (auto earlier = source.ids.begin(); *earlier != id; ++earlier, ++held) {
    const int holder = messages_.at(*earlier).holder;
    if (holder == nobody) return "out of order: an earlier message of the source is waiting";
    if (holder != consumer) return "the source is leased to another consumer";
  }
  if (now_ < source.not_before) return "the source is backing off";
  if (source.after_failure && held > 0) return "the first message after a failure must go alone";

  if (source.timed_out_on == consumer && now_ < source.avoid_until && consumers_.size() > 1 &&
      !is_suspect(message)) {
    return "the source timed out on this consumer";
  }
  return nullptr;
}

void Model::delivered(int consumer, const Seen& seen) {
  require(messages_.contains(seen.id), "the message was acked or never stored");
  if (const char* reason = objection(seen.id, consumer)) throw Violation(reason);
  Message& message = messages_.at(seen.id);
  Consumer& taker = consumers_.at(consumer);
  require(message.source == SourceName{seen.client, seen.source} && message.payload == seen.payload,
          "the message has changed");
  require(seen.tag == taker.next_tag++, "tags must count up");
  require(seen.failures == message.failures, "the attempt is wrong");
  require(seen.redelivered == message.seen, "the redelivered flag is wrong");
  taker.holds_suspect = is_suspect(message);
  taker.last_attempt = taker.holds_suspect && is_last_attempt(message);
  message.holder = consumer;
  message.tag = seen.tag;
  restart_timeout(message);
  taker.id_by_tag[seen.tag] = seen.id;
  sources_.at(message.source).timed_out_on = nobody;
}

void Model::check_at_rest(const model::GroupStats& stats, model::Time next_deadline) const {
  std::uint64_t flying = 0;
  const auto require_wake_up = [&](model::Time due) {
    require(due <= now_ || next_deadline <= due, "the queue would sleep through a deadline");
  };
  require(next_deadline > now_, "the queue would spin");
  for (const auto& [id, message] : messages_) {
    flying += message.holder != nobody ? 1 : 0;
    require_wake_up(message.holder != nobody ? message.deadline.first : message.not_before);
    if (config_.message_ttl != model::Duration::zero())
      require_wake_up(message.published + config_.message_ttl);
    const Source& source = sources_.at(message.source);
    require_wake_up(source.not_before);
    if (leased() && id == *source.ids.begin() && exhausted(message) && message.holder == nobody)
      require(message.dead_lettering || is_halted(source) || source.not_before > now_,
              "a dead letter is not on its way");
  }
  check_nobody_idles();
  for (const auto& entry : consumers_) require(entry.second.revocations_due.empty(), "a tag was not revoked");
  require(stats.backlog == messages_.size(), "the group's backlog is wrong");
  require(stats.in_flight == flying, "the count in flight is wrong");
  require(stats.consumers == consumers_.size(), "the count of consumers is wrong");
  require(stats.halted_sources == halted().size(), "the count of halted sources is wrong");
}

void Model::check_nobody_idles() const {
  bool suspects_wait = false;
  bool last_attempt_waits = false;
  for (const auto& [id, message] : messages_) {
    const bool waits = message.holder == nobody && is_suspect(message);
    suspects_wait = suspects_wait || waits;
    last_attempt_waits = last_attempt_waits || (waits && is_last_attempt(message));
  }
  std::set<int> idle;
  for (const auto& [id, message] : messages_) {
    const Source& source = sources_.at(message.source);
    const bool may_be_parked =
        leads_with_suspect(source) && (last_attempt_waits || !leased() || source.avoid_until > now_);
    if (may_be_parked || (leased() && source.may_be_moving)) continue;
    for (const auto& [number, consumer] : consumers_) {
      const bool excused = consumer.silent && !consumer.id_by_tag.empty();
      if (!excused && objection(id, number) == nullptr) idle.insert(number);
    }
  }
  // One may be reserved for the suspects.
  require(idle.size() <= (suspects_wait ? 1 : 0), "a consumer with credit is idle while it could be served");
}

void Model::check_listing(const model::Scope& scope, const std::vector<model::SourceInfo>& listed) const {
  std::set<SourceName> expected;
  for (const std::uint64_t id : ids(scope)) expected.insert(messages_.at(id).source);
  for (const model::SourceInfo& info : listed) {
    require(expected.erase({info.client, info.name}) == 1, "a source is listed twice, or without messages");
    const Source& source = sources_.at({info.client, info.name});
    const Message& oldest = messages_.at(*source.ids.begin());
    require(info.backlog == source.ids.size() && info.in_flight == in_flight(source).size(),
            "a source's figures are wrong");
    require(info.oldest_id.value == *source.ids.begin() && info.failures == oldest.failures &&
                info.oldest_wait == now_ - oldest.published &&
                info.holder.has_value() == (oldest.holder != nobody),
            "a source's oldest message is wrong");
    require((info.state == model::SourceState::halted) == is_halted(source), "a source's state is wrong");
    const auto failed =
        std::ranges::find_if(source.ids, [&](auto id) { return messages_.at(id).failures > 0; });
    const std::string reason = failed == source.ids.end() ? "" : messages_.at(*failed).reason;
    require(info.reason == (failed != source.ids.end() && reason.empty() ? "nacked" : reason),
            "a source's reason is wrong");
  }
  require(expected.empty(), "a source is not listed");
}

}  // namespace fairlane::testing
