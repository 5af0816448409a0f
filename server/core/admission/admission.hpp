#pragma once

#include <cstdint>
#include <optional>

#include "server/core/admission/publisher.hpp"
#include "server/core/state/clients.hpp"

namespace fairlane::core {

Refusal too_many_clients(const QueueConfig& config, const Limits& limits);

// Decides which requests a queue takes now, which wait and which are refused.
//
// A client may hold at most `hold_factor` times the space that is still free. One flood thus stops at
// four fifths of the queue, and n floods leave 1/(4n+1) of it to everyone else. The same holds for the
// broker's memory and disk, and with larger factors for what the client holds in all queues together.
//
// A stream's request that is larger than its client's quota is cut into parts, each of which is then admitted
// like a request.
class Admission {
 public:
  // Where admitted requests go.
  class Store {
   public:
    virtual ~Store() = default;
    // Confirms the request once it is stored. `client` is null if it has no batches.
    virtual void store(Client* client, Publisher& publisher, Publication& publication, const Now& now) = 0;
    // The producer's position after the requests taken so far. It is zero for an unknown producer.
    virtual Producers::Position last_position(std::string_view client,
                                              std::string_view producer_id) const = 0;
    // Whether the client has to wait for the disk to catch up.
    virtual bool busy(const Client& client) const = 0;
    // The bytes that have been taken and are not on the disk yet.
    virtual std::uint64_t unwritten_bytes() const = 0;
  };

  Admission(const QueueConfig& config, const Limits& limits, Budget& budget, Clients& clients, Store& store);

  void publish(Publisher& publisher, Publication publication, const Now& now);
  // Drops the publisher's paused requests without an answer, and ignores any further ones.
  void withdraw(Publisher& publisher, Time now);
  // Admits the paused requests that now fit, the clients taking turns.
  void advance(const Now& now);
  // The refusal is sent after the answers to the publisher's requests that wait for the disk.
  void refuse(Publisher& publisher, const Refusal& why, Time now);
  // Refuses the paused requests, and all later ones.
  void close(const Refusal& why, Time now);

  Time next_deadline() const { return retry_at_; }
  std::uint64_t paused_publishers() const { return paused_publishers_; }

 private:
  // Answers a request that needs no room or will never have any. Returns false for all others.
  bool answer_outright(Publisher& publisher, Publication& publication, const Now& now);
  // How many of its messages go first, if the request cannot be stored as it is.
  std::optional<std::uint64_t> next_part(const Client& client, const Publisher& publisher,
                                         const Publication& publication) const;
  // What keeps the request out for now, if anything.
  std::optional<Reason> obstacle(const Client& client, const Publication& publication, Time now) const;
  void admit(Client& client, Publisher& publisher, Publication& publication, const Now& now);
  std::uint64_t memory_for(const Publication& publication) const;
  bool durable() const { return config_.storage == Storage::durable; }
  // "Space" is what counts against max_bytes: disk in a durable queue, and memory otherwise.
  std::uint64_t space_for(const Publication& publication) const;
  std::uint64_t space_of(const Client& client) const;
  std::uint64_t space_in_use() const;
  Outcome never_fits(const Publisher& publisher, const Publication& publication) const;
  Refusal explain(Reason obstacle, const Client& client, const Publication& publication, Time now) const;

  // Puts the request behind any that the publisher already has waiting.
  void pause(Client& client, Publisher& publisher, Publication publication);
  void unpause(Publisher& publisher, Time now);
  bool admit_one(Client& client, const Now& now);
  void refuse_unpausable(Client& client, Reason obstacle, Time now);

  const QueueConfig& config_;
  const Limits& limits_;
  Budget& budget_;
  Clients& clients_;
  Store& store_;
  Outcome closed_;

  List<Client, &Client::paused_hook> paused_clients_;
  std::uint64_t paused_publishers_ = 0;
  // Kept free for the largest paused request of a client that holds nothing. Without it, small requests
  // could take each bit of space as it came free and keep a large one out for ever.
  std::uint64_t reserved_bytes_ = 0;
  // When to try the paused requests again: when a quota's rate allows one, or to poll for memory, since other
  // queues send no signal when they free some.
  Time retry_at_ = never;
};

}  // namespace fairlane::core
