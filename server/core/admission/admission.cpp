#include "server/core/admission/admission.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::core {
namespace {

constexpr std::chrono::milliseconds memory_poll_interval{10};
// A few queues and calls do not count against what a client may publish.
constexpr std::uint64_t small_overhead = 4 << 20;
// A request that is cut has parts of this fraction of a second's worth of messages, or of a quota of bytes.
constexpr std::uint64_t parts_per_burst = 10;
// A unary request cannot be cut, so one that is larger than a burst is paid off afterwards. It may have a
// minute's worth, or a batch of usual size.
constexpr std::uint64_t most_bursts_owed = 60;
constexpr std::uint64_t usual_batch_messages = 1000;

Duration time_for(const Quota& quota, std::uint64_t messages) {
  // Paused streams may have more than the clock could count.
  return Duration(std::min<std::uint64_t>(messages, UINT32_MAX) * std::nano::den / quota.messages_per_second);
}

// When the request fits the client's rate. One that is larger than a burst has to wait for a full one.
Time affordable_at(const Client& client, const Publication& publication) {
  return client.paid_until - quota_burst +
         std::min<Duration>(time_for(client.quota, publication.messages()), quota_burst);
}

// How many sources the request would add to those of `client`, which may be null.
std::size_t new_sources(const Client* client, const Publication& publication) {
  absl::flat_hash_set<std::string_view> names;
  for (const Publication::Batch& batch : publication.batches()) {
    const std::string_view name = publication.source(batch);
    if (client == nullptr || !client->sources.contains(name)) names.insert(name);
  }
  return names.size();
}

bool fits(std::uint64_t held, std::uint64_t bytes, std::uint64_t free, std::uint64_t reserved) {
  return held == 0 ? bytes <= free : within_share(held, bytes, less(free, reserved), hold_factor);
}

// Checks memory or disk, which all queues share. A client that has flooded other queues still gets into one
// where it holds nothing. Otherwise a worker that consumes one queue and publishes to the next would wait for
// itself.
bool fits_broker(std::uint64_t held, std::uint64_t elsewhere, std::uint64_t bytes, std::uint64_t free,
                 std::uint64_t reserved) {
  const std::uint64_t factor = (held == 0 ? 4 : 2) * hold_factor;
  return fits(held, bytes, free, reserved) &&
         (elsewhere <= free || within_share(held + elsewhere, bytes, free, factor));
}

Refusal sequence_gap(const QueueConfig& config, const Publication& publication, std::uint64_t last) {
  return {Reason::sequence_gap,
          fmt::format("producer {} sent sequence {} to queue {}, which expects {}{}",
                      quote(publication.producer_id), publication.sequence, quote(config.name), last + 1,
                      last == 0 ? ": it does not know this producer, or has forgotten it" : "")};
}

}  // namespace

Refusal too_many_clients(const QueueConfig& config, const Limits& limits) {
  return {Reason::too_many_clients,
          fmt::format("queue {} already has {} clients with messages or consumers (max_clients)",
                      quote(config.name), limits.max_clients),
          Limit::clients};
}

Admission::Admission(const QueueConfig& config, const Limits& limits, Budget& budget, Clients& clients,
                     Store& store)
    : config_(config), limits_(limits), budget_(budget), clients_(clients), store_(store) {}

void Admission::publish(Publisher& publisher, Publication publication, const Now& now) {
  if (publisher.closed_) return;
  if (closed_) return refuse(publisher, *closed_, now.steady);
  if (publisher.paused()) return pause(*publisher.client_, publisher, std::move(publication));
  if (answer_outright(publisher, publication, now)) return;

  Client* client = clients_.add_publisher(publisher.client_name_, now.steady);
  if (client == nullptr) return refuse(publisher, too_many_clients(config_, limits_), now.steady);

  // A client's requests do not overtake its paused ones, or one connection could starve another.
  const bool behind = !client->paused.empty();
  std::optional<Reason> blocked =
      behind ? obstacle(*client, client->paused.front().requests_.front(), now.steady) : std::nullopt;
  const bool in_parts = next_part(*client, publisher, publication).has_value();
  if (!blocked && !in_parts) blocked = obstacle(*client, publication, now.steady);
  if (blocked == Reason::rate_exceeded || blocked == Reason::quota_exceeded ||
      (in_parts && publication.repeated == 0)) {
    client->counters->published.shown = true;
    ++client->counters->published.throttled;
  }
  if (blocked && (publisher.when_full_ == Publisher::WhenFull::refuse || *blocked == Reason::disk_full)) {
    refuse(publisher, explain(*blocked, *client, publication, now.steady), now.steady);
  } else if (blocked || behind || in_parts || store_.busy(*client)) {
    pause(*client, publisher, std::move(publication));
  } else {
    admit(*client, publisher, publication, now);
  }
  clients_.note_if_idle(*client, now.steady);
}

bool Admission::answer_outright(Publisher& publisher, Publication& publication, const Now& now) {
  if (!publication.producer_id.empty()) {
    const auto [last, messages_after] = store_.last_position(publisher.client_name_, publication.producer_id);
    if (publication.sequence - 1 > last && !publication.sparse) {
      refuse(publisher, sequence_gap(config_, publication, last), now.steady);
      return true;
    }
    publication.repeated = publication.sequence - 1 == last ? less(messages_after, publication.offset()) : 0;
    publication.duplicate = publication.sequence <= last ||
                            (publication.repeated != 0 && publication.repeated >= publication.messages());
    if (publication.duplicate) publication.batches().clear();
  }
  if (publication.batches().empty()) {
    store_.store(nullptr, publisher, publication, now);
    return true;
  }
  Outcome refusal = publication.is_remainder() ? std::nullopt : never_fits(publisher, publication);
  if (!refusal) return false;
  // A limit was lowered meanwhile. The client must not send other messages under this sequence.
  if (const std::uint64_t stored = publication.offset() + publication.repeated; stored != 0) {
    refusal->reason = Reason::partly_stored;
    refusal->message += fmt::format("; its first {} message(s) are stored", stored);
  }
  refuse(publisher, *refusal, now.steady);
  return true;
}

std::optional<std::uint64_t> Admission::next_part(const Client& client, const Publisher& publisher,
                                                  const Publication& publication) const {
  if (publication.repeated != 0) return publication.repeated;
  const Quota& quota = client.quota;
  const std::uint64_t all = publication.messages();
  std::uint64_t count = all;
  if (quota.messages_per_second != 0 && (all > quota.messages_per_second || publication.is_remainder()))
    count = std::min(count, quota.messages_per_second / parts_per_burst);
  if (quota.backlog_bytes != 0 &&
      (space_for(publication) > quota.backlog_bytes || publication.is_remainder()))
    count = std::min(count, quota.backlog_bytes / parts_per_burst / (space_for(publication) / all + 1));
  count = std::max<std::uint64_t>(count, 1);
  if (publication.is_remainder() || (count < all && publisher.when_full_ == Publisher::WhenFull::pause))
    return count;
  return std::nullopt;
}

void Admission::withdraw(Publisher& publisher, Time now) {
  publisher.closed_ = true;
  if (!publisher.paused()) return;
  for (const Publication& publication : publisher.requests_)
    publisher.client_->paused_messages -= publication.messages();
  publisher.requests_.clear();
  unpause(publisher, now);
}

void Admission::advance(const Now& now) {
  retry_at_ = never;
  // A client that cannot get in is set aside, so that the ones before it keep their place for next time.
  decltype(paused_clients_) blocked;
  for (bool again = true; again;) {
    std::uint64_t reserved = 0;
    for (const Client& client : paused_clients_) {
      // No space is kept for a client that waits for its own rate.
      if (client.memory_bytes != 0 || client.paid_until > now.steady) continue;
      reserved = std::max(reserved, memory_for(client.paused.front().requests_.front()));
    }
    reserved_bytes_ = reserved;

    again = false;
    while (!paused_clients_.empty()) {
      Client& client = paused_clients_.front();
      const bool had_reservation = client.memory_bytes == 0;
      client.paused_hook.unlink();
      const bool admitted = admit_one(client, now);
      again = again || (admitted && had_reservation);
      if (!client.paused.empty()) (admitted ? paused_clients_ : blocked).push_back(client);
    }
    paused_clients_.swap(blocked);
  }
}

void Admission::close(const Refusal& why, Time now) {
  closed_ = why;
  while (!paused_clients_.empty()) refuse(paused_clients_.front().paused.front(), why, now);
}

bool Admission::admit_one(Client& client, const Now& now) {
  Publisher& publisher = client.paused.front();
  Publication& publication = publisher.requests_.front();
  const std::uint64_t messages = publication.messages();
  if (!answer_outright(publisher, publication, now)) {
    if (const auto count = next_part(client, publisher, publication)) {
      publisher.requests_.push_front(publication.take_front(*count));
      if (publication.messages() == 0) publisher.requests_.erase(std::next(publisher.requests_.begin()));
      return true;
    }
    if (const auto blocked = obstacle(client, publication, now.steady)) {
      if (*blocked == Reason::memory_full) retry_at_ = std::min(retry_at_, now.steady + memory_poll_interval);
      if (*blocked == Reason::rate_exceeded)
        retry_at_ = std::min(retry_at_, affordable_at(client, publication));
      if (*blocked == Reason::disk_full || publisher.when_full_ == Publisher::WhenFull::refuse) {
        refuse(publisher, explain(*blocked, client, publication, now.steady), now.steady);
        return true;
      }
      refuse_unpausable(client, *blocked, now.steady);
      return false;
    }
    if (store_.busy(client)) return false;
    admit(client, publisher, publication, now);
  }
  if (publisher.closed_) return true;
  client.paused_messages -= messages;
  publisher.requests_.pop_front();
  if (publisher.paused()) {
    publisher.unlink();
    client.paused.push_back(publisher);
  } else {
    unpause(publisher, now.steady);
  }
  return true;
}

void Admission::refuse_unpausable(Client& client, Reason obstacle, Time now) {
  for (auto next = client.paused.begin(); client.unpausable > 0;) {
    Publisher& publisher = *next++;
    if (publisher.when_full_ == Publisher::WhenFull::refuse)
      refuse(publisher, explain(obstacle, client, publisher.requests_.front(), now), now);
  }
}

void Admission::admit(Client& client, Publisher& publisher, Publication& publication, const Now& now) {
  if (client.quota.messages_per_second != 0)
    client.paid_until =
        std::max(client.paid_until, now.steady) + time_for(client.quota, publication.messages());
  store_.store(&client, publisher, publication, now);
}

std::optional<Reason> Admission::obstacle(const Client& client, const Publication& publication,
                                          Time now) const {
  if (publication.batches().empty()) return std::nullopt;
  const Quota& quota = client.quota;
  if (quota.messages_per_second != 0 && affordable_at(client, publication) > now)
    return Reason::rate_exceeded;
  if (quota.backlog_bytes != 0 && space_of(client) + space_for(publication) > quota.backlog_bytes)
    return Reason::quota_exceeded;
  if (!fits(space_of(client), space_for(publication), less(config_.max_bytes, space_in_use()),
            reserved_bytes_))
    return Reason::queue_full;
  if (durable() &&
      !fits_broker(stored_bytes(client.messages, client.bytes), client.to_disk.elsewhere(),
                   publication.stored_bytes(), less(budget_.free_disk(), store_.unwritten_bytes()), 0)) {
    return Reason::disk_full;
  }
  const std::uint64_t elsewhere = client.to_memory.elsewhere() +
                                  less(client.account->bookkeeping + client.account->calls, small_overhead);
  const std::uint64_t needed = memory_for(publication);
  const std::uint64_t free =
      free_for(client.memory_bytes + elsewhere, needed, budget_.free_memory(), budget_.memory_limit());
  if (!fits_broker(client.memory_bytes, elsewhere, needed, free, reserved_bytes_)) return Reason::memory_full;
  const std::size_t room = less(limits_.max_sources, client.sources.size());
  if (publication.batches().size() > room && new_sources(&client, publication) > room)
    return Reason::too_many_sources;
  return std::nullopt;
}

std::uint64_t Admission::memory_for(const Publication& publication) const {
  // A source has room for one group's lane, which may lie unused once a group has been removed.
  const bool none_removed = config_.next_group == config_.groups.size();
  const std::uint64_t further_groups = config_.groups.size() - (none_removed ? 1 : 0);
  return publication.footprint() +
         further_groups * publication.batches().size() * Clients::footprint_for_group;
}

std::uint64_t Admission::space_for(const Publication& publication) const {
  return durable() ? publication.stored_bytes() : memory_for(publication);
}

std::uint64_t Admission::space_of(const Client& client) const {
  return durable() ? stored_bytes(client.messages, client.bytes) : client.memory_bytes;
}

std::uint64_t Admission::space_in_use() const {
  return durable() ? stored_bytes(clients_.messages(), clients_.bytes()) : clients_.memory_bytes();
}

Outcome Admission::never_fits(const Publisher& publisher, const Publication& publication) const {
  for (const Publication::Batch& batch : publication.batches()) {
    if (config_.message_ttl == Duration::zero()) break;
    if (batch.delay < config_.message_ttl) continue;
    return Refusal{Reason::invalid_argument,
                   fmt::format("the batch would expire in queue {} before its delay ends (message_ttl)",
                               quote(config_.name))};
  }
  const auto too_large = [&](std::uint64_t needed, std::uint64_t most, std::string_view name,
                             std::optional<Limit> limit) {
    return Refusal{
        Reason::request_too_large,
        fmt::format("the request needs {} bytes, and queue {} can never hold more than {} ({}): send "
                    "smaller requests or raise the limit",
                    needed, quote(config_.name), most, name),
        limit};
  };
  if (space_for(publication) > config_.max_bytes)
    return too_large(space_for(publication), config_.max_bytes, "max_bytes", Limit::queue_bytes);
  const Quota& quota = config_.quota_of(publisher.client_name_);
  const bool whole = publisher.when_full_ == Publisher::WhenFull::refuse;
  if (quota.backlog_bytes != 0 && space_for(publication) > quota.backlog_bytes) {
    const std::uint64_t needed = whole ? space_for(publication) : space_for(publication.largest_message());
    if (needed > quota.backlog_bytes)
      return too_large(needed, quota.backlog_bytes, "the client's quota", std::nullopt);
  }
  const std::uint64_t most = std::max(most_bursts_owed * quota.messages_per_second, usual_batch_messages);
  if (whole && quota.messages_per_second != 0 && publication.messages() > most) {
    return Refusal{
        Reason::request_too_large,
        fmt::format("the request has {} messages, and client {} may publish {} a second to queue {} "
                    "(its quota): send at most {} at once, or use PublishStream, which paces them",
                    publication.messages(), quote(publisher.client_name_), quota.messages_per_second,
                    quote(config_.name), most)};
  }
  if (memory_for(publication) > budget_.memory_limit())
    return too_large(memory_for(publication), budget_.memory_limit(), "max_memory", Limit::memory);
  if (publication.batches().size() > limits_.max_sources &&
      new_sources(nullptr, publication) > limits_.max_sources) {
    return Refusal{Reason::too_many_sources,
                   fmt::format("the request has more than {} sources (max_sources): send smaller requests",
                               limits_.max_sources),
                   Limit::sources};
  }
  return std::nullopt;
}

Refusal Admission::explain(Reason obstacle, const Client& client, const Publication& publication,
                           Time now) const {
  if (obstacle == Reason::too_many_sources) {
    return {obstacle,
            fmt::format("client {} has messages of {} sources in queue {}, and may have {} (max_sources)",
                        quote(client.name), client.sources.size(), quote(config_.name), limits_.max_sources),
            Limit::sources};
  }
  if (obstacle == Reason::rate_exceeded) {
    // Its paused streams go first.
    const Time at = affordable_at(client, publication) + time_for(client.quota, client.paused_messages);
    const auto wait = std::chrono::ceil<std::chrono::milliseconds>(at - now);
    return {
        obstacle,
        fmt::format("client {} may publish {} messages a second to queue {} (its quota): retry in {:.3f} s",
                    quote(client.name), client.quota.messages_per_second, quote(config_.name),
                    std::chrono::duration<double>(wait).count()),
        std::nullopt, wait};
  }
  if (obstacle == Reason::quota_exceeded) {
    return {obstacle, fmt::format("client {} holds {} bytes in queue {}, and may hold {} (its quota): retry "
                                  "once consumers have acked some",
                                  quote(client.name), space_of(client), quote(config_.name),
                                  client.quota.backlog_bytes)};
  }
  if (obstacle == Reason::disk_full) {
    return {obstacle,
            fmt::format("the disk is full for client {}, which has {} bytes in queue {}: {} bytes are "
                        "free for messages",
                        quote(client.name), stored_bytes(client.messages, client.bytes), quote(config_.name),
                        budget_.free_disk())};
  }
  if (obstacle == Reason::memory_full) {
    return {obstacle,
            fmt::format("the broker's memory is full for client {}: {} of {} bytes are free (max_memory)",
                        quote(client.name), budget_.free_memory(), budget_.memory_limit()),
            Limit::memory};
  }
  return {obstacle,
          fmt::format("queue {} is full for client {}, which holds {} bytes; {} of {} are in use "
                      "(its max_bytes, by default queue_max_bytes)",
                      quote(config_.name), quote(client.name), space_of(client), space_in_use(),
                      config_.max_bytes),
          Limit::queue_bytes};
}

void Admission::pause(Client& client, Publisher& publisher, Publication publication) {
  client.paused_messages += publication.messages();
  publisher.requests_.push_back(std::move(publication));
  if (publisher.client_ != nullptr) return;
  if (client.paused.empty()) paused_clients_.push_back(client);
  client.paused.push_back(publisher);
  publisher.client_ = &client;
  ++paused_publishers_;
  if (publisher.when_full_ == Publisher::WhenFull::refuse) ++client.unpausable;
}

void Admission::unpause(Publisher& publisher, Time now) {
  Client& client = *std::exchange(publisher.client_, nullptr);
  publisher.unlink();
  --paused_publishers_;
  if (publisher.when_full_ == Publisher::WhenFull::refuse) --client.unpausable;
  if (client.paused.empty()) client.paused_hook.unlink();
  clients_.note_if_idle(client, now);
}

void Admission::refuse(Publisher& publisher, const Refusal& why, Time now) {
  withdraw(publisher, now);
  if (publisher.unconfirmed_ == 0) return publisher.refuse(why);
  publisher.refusal_ = why;
}

}  // namespace fairlane::core
