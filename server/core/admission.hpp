#pragma once

#include <cstdint>
#include <functional>
#include <optional>

#include "server/core/clients.hpp"
#include "server/core/publisher.hpp"

namespace fairlane::core {

Refusal too_many_clients(const QueueConfig& config, const Limits& limits);

// Decides which requests a queue takes now, which wait and which are refused.
//
// A client may hold at most `hold_factor` times the space that is still free. One flood thus stops at
// four fifths of the queue, and n floods leave 1/(4n+1) of it to everyone else.
class Admission {
 public:
  static constexpr std::uint64_t hold_factor = 4;

  // Takes an admitted request and confirms it once it is stored.
  using Store = std::function<void(Client&, Publisher&, Publication&, const Now&)>;

  Admission(const QueueConfig& config, const Limits& limits, Budget& budget, Clients& clients, Store store);

  void publish(Publisher& publisher, Publication publication, const Now& now);
  // Drops its paused requests, unanswered, and ignores any further ones.
  void withdraw(Publisher& publisher, Time now);
  // Admits the paused requests that now fit, the clients taking turns.
  void advance(const Now& now);
  void refuse_all(const Refusal& why, Time now);

  Time next_deadline() const { return retry_at_; }
  std::uint64_t paused_publishers() const { return paused_publishers_; }

 private:
  // What keeps the request out for now, if anything.
  std::optional<Reason> obstacle(const Client& client, const Publication& publication) const;
  bool fits(const Client& client, std::uint64_t bytes, std::uint64_t free) const;
  std::optional<Refusal> never_fits(const Publication& publication) const;
  Refusal explain(Reason obstacle, const Client& client) const;

  void pause(Client& client, Publisher& publisher);
  void unpause(Publisher& publisher, Time now);
  bool admit_one(Client& client, const Now& now);
  void refuse(Publisher& publisher, const Refusal& why, Time now);

  const QueueConfig& config_;
  const Limits& limits_;
  Budget& budget_;
  Clients& clients_;
  Store store_;

  List<Client, &Client::paused_hook> paused_clients_;
  std::uint64_t paused_publishers_ = 0;
  // Kept free for the largest paused request of a client that holds nothing. Without it, small requests
  // could take each bit of space as it came free and keep a large one out for ever.
  std::uint64_t reserved_bytes_ = 0;
  // Memory that other queues free sends no signal, so a wait for it is a poll.
  Time retry_at_ = never;
};

}  // namespace fairlane::core
