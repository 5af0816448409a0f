#include "server/core/admission.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::core {
namespace {

constexpr std::chrono::milliseconds memory_poll_interval{10};

// How many sources the request would add to those of `client`, which may be null.
std::size_t new_sources(const Client* client, const Publication& publication) {
  absl::flat_hash_set<std::string_view> names;
  for (const Publication::Batch& batch : publication.batches()) {
    const std::string_view name = publication.source(batch);
    if (client == nullptr || !client->sources.contains(name)) names.insert(name);
  }
  return names.size();
}

}  // namespace

Refusal too_many_clients(const QueueConfig& config, const Limits& limits) {
  return {Reason::too_many_clients,
          fmt::format("queue {} already has {} clients with messages or consumers (max_clients)",
                      quote(config.name), limits.max_clients)};
}

Admission::Admission(const QueueConfig& config, const Limits& limits, Budget& budget, Clients& clients,
                     Store store)
    : config_(config), limits_(limits), budget_(budget), clients_(clients), store_(std::move(store)) {}

void Admission::publish(Publisher& publisher, Publication publication, const Now& now) {
  if (publisher.closed_) return;
  if (publisher.paused()) {
    publisher.requests_.push_back(std::move(publication));
    return;
  }
  if (publication.batches().empty()) return publisher.confirm(publication);
  if (const auto refusal = never_fits(publication)) return refuse(publisher, *refusal, now.steady);

  Client* client = clients_.find_or_add(publisher.client_name_);
  if (client == nullptr) return refuse(publisher, too_many_clients(config_, limits_), now.steady);

  // A client's requests do not overtake its paused ones, or one connection could starve another.
  const Publication& first = client->paused.empty() ? publication : client->paused.front().requests_.front();
  const std::optional<Reason> blocked = obstacle(*client, first);
  const bool pauses = publisher.when_full_ == Publisher::WhenFull::pause;
  if (pauses && (blocked || !client->paused.empty())) {
    publisher.requests_.push_back(std::move(publication));
    pause(*client, publisher);
  } else if (const auto refused = blocked ? blocked : obstacle(*client, publication)) {
    refuse(publisher, explain(*refused, *client), now.steady);
  } else {
    store_(*client, publisher, publication, now);
  }
  clients_.note_if_idle(*client, now.steady);
}

void Admission::withdraw(Publisher& publisher, Time now) {
  publisher.closed_ = true;
  if (!publisher.paused()) return;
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
      if (client.memory_bytes != 0) continue;
      reserved = std::max(reserved, client.paused.front().requests_.front().footprint());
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

void Admission::refuse_all(const Refusal& why, Time now) {
  while (!paused_clients_.empty()) refuse(paused_clients_.front().paused.front(), why, now);
}

bool Admission::admit_one(Client& client, const Now& now) {
  Publisher& publisher = client.paused.front();
  Publication& publication = publisher.requests_.front();
  if (const auto refusal = never_fits(publication)) {
    refuse(publisher, *refusal, now.steady);
    return true;
  }
  if (const auto blocked = obstacle(client, publication)) {
    if (*blocked == Reason::memory_full) retry_at_ = now.steady + memory_poll_interval;
    return false;
  }
  store_(client, publisher, publication, now);
  publisher.requests_.pop_front();
  if (publisher.paused()) {
    publisher.hook.unlink();
    client.paused.push_back(publisher);
  } else {
    unpause(publisher, now.steady);
  }
  return true;
}

std::optional<Reason> Admission::obstacle(const Client& client, const Publication& publication) const {
  if (publication.batches().empty()) return std::nullopt;
  if (!fits(client, publication.footprint(), config_.max_bytes - clients_.memory_bytes()))
    return Reason::queue_full;
  if (!fits(client, publication.footprint(), budget_.free_memory())) return Reason::memory_full;
  const std::size_t room = limits_.max_sources - client.sources.size();
  if (publication.batches().size() > room && new_sources(&client, publication) > room)
    return Reason::too_many_sources;
  return std::nullopt;
}

bool Admission::fits(const Client& client, std::uint64_t bytes, std::uint64_t free) const {
  if (client.memory_bytes == 0) return bytes <= free;
  const std::uint64_t needed = bytes + reserved_bytes_;
  return needed <= free && (client.memory_bytes + bytes + hold_factor - 1) / hold_factor <= free - needed;
}

std::optional<Refusal> Admission::never_fits(const Publication& publication) const {
  const std::uint64_t most = std::min(config_.max_bytes, budget_.memory_limit());
  if (publication.footprint() > most) {
    return Refusal{
        Reason::request_too_large,
        fmt::format("the request needs {} bytes, and queue {} can never hold more than {} ({}): send "
                    "smaller requests or raise the limit",
                    publication.footprint(), quote(config_.name), most,
                    most == config_.max_bytes ? "max_bytes" : "max_memory")};
  }
  if (publication.batches().size() > limits_.max_sources &&
      new_sources(nullptr, publication) > limits_.max_sources) {
    return Refusal{Reason::too_many_sources,
                   fmt::format("the request has more than {} sources (max_sources): send smaller requests",
                               limits_.max_sources)};
  }
  return std::nullopt;
}

Refusal Admission::explain(Reason obstacle, const Client& client) const {
  if (obstacle == Reason::too_many_sources) {
    return {obstacle,
            fmt::format("client {} has messages of {} sources in queue {}, and may have {} (max_sources)",
                        quote(client.name), client.sources.size(), quote(config_.name), limits_.max_sources)};
  }
  if (obstacle == Reason::memory_full) {
    return {obstacle,
            fmt::format("the broker's memory is full for client {}: {} of {} bytes are free (max_memory)",
                        quote(client.name), budget_.free_memory(), budget_.memory_limit())};
  }
  return {obstacle,
          fmt::format("queue {} is full for client {}, which holds {} bytes; {} of {} are in use (max_bytes)",
                      quote(config_.name), quote(client.name), client.memory_bytes, clients_.memory_bytes(),
                      config_.max_bytes)};
}

void Admission::pause(Client& client, Publisher& publisher) {
  if (client.paused.empty()) paused_clients_.push_back(client);
  client.paused.push_back(publisher);
  publisher.client_ = &client;
  ++paused_publishers_;
}

void Admission::unpause(Publisher& publisher, Time now) {
  Client& client = *std::exchange(publisher.client_, nullptr);
  publisher.hook.unlink();
  --paused_publishers_;
  if (client.paused.empty()) client.paused_hook.unlink();
  clients_.note_if_idle(client, now);
}

void Admission::refuse(Publisher& publisher, const Refusal& why, Time now) {
  withdraw(publisher, now);
  publisher.refuse(why);
}

}  // namespace fairlane::core
