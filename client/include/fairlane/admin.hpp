#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/listing.hpp>
#include <fairlane/status.hpp>
#include <fairlane/stored_message.hpp>

#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

namespace fairlane {

// The numbers are those of the protocol.
enum class Ordering { per_source = 1, fifo = 2, relaxed = 3 };
enum class Storage { broker_default = 0, memory = 1, durable = 2 };
enum class OnMaxAttempts { dead_letter = 1, halt = 2 };

// The limits of one client in one queue. Zero means none.
struct Quota {
  std::uint64_t messages_per_second = 0;
  std::uint64_t backlog_bytes = 0;
  // In each group.
  std::uint32_t in_flight_messages = 0;

  bool operator==(const Quota&) const = default;
};

// Zero means the broker's default.
struct QueueConfig {
  std::string name;
  Ordering ordering = Ordering::per_source;
  Storage storage = Storage::broker_default;
  std::uint64_t max_bytes = 0;
  std::chrono::milliseconds ack_timeout{0};
  // Relative shares by client; 1 when absent.
  std::map<std::string, std::uint32_t> weights;
  // The algorithm behind a fifo or relaxed queue.
  std::string engine;
  // Each receives every message. Empty means just "default".
  std::vector<std::string> groups{};
  // Zero means that a message is retried for ever. Any other needs a dead-letter queue, or halt.
  std::uint32_t max_attempts = 0;
  // Created along with this queue, unless it exists.
  std::string dead_letter_queue{};
  OnMaxAttempts on_max_attempts = OnMaxAttempts::dead_letter;
  // Unacked messages expire this long after they were published. Zero means never.
  std::chrono::milliseconds message_ttl{0};
  // By client. An entry takes the place of default_quota as a whole.
  std::map<std::string, Quota> quotas{};
  Quota default_quota{};
  // The NUMA node that serves it, by the kernel's number. Nothing means any.
  std::optional<std::uint32_t> numa_node{};
  // Up to 64, spread over the shards of a broker or the brokers of a cluster. Each source stays in one.
  std::uint32_t partitions = 1;
};

// Changes to a QueueConfig. What is not given stays as it is.
struct QueueUpdate {
  std::optional<std::uint64_t> max_bytes;
  std::optional<std::chrono::milliseconds> ack_timeout;
  // Only these clients' entries change, and std::nullopt removes one.
  std::map<std::string, std::optional<std::uint32_t>> weights;
  // A new group starts with what is published afterwards.
  std::vector<std::string> add_groups;
  // These lose their backlog.
  std::vector<std::string> remove_groups;
  std::optional<std::uint32_t> max_attempts;
  std::optional<std::string> dead_letter_queue;
  std::optional<OnMaxAttempts> on_max_attempts;
  std::optional<std::chrono::milliseconds> message_ttl;
  // As for weights.
  std::map<std::string, std::optional<Quota>> quotas;
  std::optional<Quota> default_quota;
  // It applies from the broker's next start.
  std::optional<std::optional<std::uint32_t>> numa_node;
};

struct GroupInfo {
  std::string name;
  std::uint64_t backlog_messages = 0;
  std::uint64_t in_flight_messages = 0;
  std::uint32_t consumers = 0;
};

struct QueueInfo {
  // With the defaults filled in.
  QueueConfig config;
  // Stored and not yet acked by every group, those in flight included.
  std::uint64_t backlog_messages = 0;
  std::uint64_t backlog_bytes = 0;
  std::uint64_t in_flight_messages = 0;
  std::uint32_t consumers = 0;
  // In a listing, why the queue refuses service: one line, safe to print. Only its name is then certain.
  // Empty for a sound queue.
  std::string fault;
  std::vector<GroupInfo> groups{};
  // In a cluster, the owner of each partition.
  std::vector<std::string> brokers{};
};

// Which messages of a queue a call is about.
struct Scope {
  std::string queue;
  // Empty means every group for purge(), and otherwise the queue's only group or else "default".
  std::string group;
  // Empty means every client.
  std::string client;
  // Empty means every source. It needs a client.
  std::string source;
};

struct PeekOptions {
  // At most 1,000. Large messages make it fewer.
  std::uint32_t max_messages = 10;
  // Only messages with a higher id.
  std::uint64_t after_id = 0;
};

struct ResumeOptions {
  // Gives up on the message: it moves to the dead-letter queue if there is one, and is dropped if not.
  // Otherwise it gets all of its attempts again.
  bool skip = false;
};

struct RedriveOptions {
  // Zero means all.
  std::uint64_t max_messages = 0;
  // Sends them to every group of this queue, in place of the group that each came from.
  std::string to_queue;
};

// Manages queues. Any number of threads may share it.
//
// A call that could do harm twice is not repeated when its answer is lost. It fails with Code::unavailable,
// and may or may not have had its effect.
class Admin {
 public:
  explicit Admin(ConnectionOptions connection);
  ~Admin();
  Admin(const Admin&) = delete;
  Admin& operator=(const Admin&) = delete;

  // Repeating it with an equal config succeeds; a different config answers Code::already_exists.
  Result<QueueInfo> create_queue(const QueueConfig& config);
  Result<QueueInfo> get_queue(const std::string& name);
  // Every queue, fetched page by page.
  Result<std::vector<QueueInfo>> list_queues();
  // Drops the queue's messages and ends its consumers.
  [[nodiscard]] Status delete_queue(const std::string& name);
  // Makes all of the changes or none.
  Result<QueueInfo> update_queue(const std::string& name, const QueueUpdate& update);

  // Drops unacked messages, those in flight included. Returns how many, counting each once for a group.
  Result<std::uint64_t> purge(const Scope& scope);
  // Unacked messages, oldest first. It changes nothing.
  Result<std::vector<StoredMessage>> peek(const Scope& scope, const PeekOptions& options = {});

  // The clients and the sources that have unacked messages in the group.
  Result<Page<ClientInfo>> list_clients(const Scope& scope, ListOrder order = ListOrder::name,
                                        const PageOptions& page = {});
  Result<Page<SourceInfo>> list_sources(const Scope& scope, ListOrder order = ListOrder::name,
                                        const PageOptions& page = {},
                                        std::optional<SourceState> only = std::nullopt);
  // The scope's client is the consuming one.
  Result<ConsumerPage> list_consumers(const Scope& scope, const PageOptions& page = {});

  // Lets a halted source go on. Any other answers Code::failed_precondition.
  [[nodiscard]] Status resume_source(const Scope& scope, const ResumeOptions& options = {});
  // Sends the messages of a dead-letter queue back, in order, and returns how many. It has no deadline, and
  // waits for as long as the broker lives. The error of one that stops early says how many it moved.
  Result<std::uint64_t> redrive(const Scope& scope, const RedriveOptions& options = {});

 private:
  class Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace fairlane
