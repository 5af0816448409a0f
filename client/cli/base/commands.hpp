// What the command line can do, after parsing.
#pragma once

#include <fairlane/admin.hpp>
#include <fairlane/connection.hpp>
#include <fairlane/puller.hpp>

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "client/cli/base/exit.hpp"

namespace fairlane::cli {

struct Globals {
  ConnectionOptions connection;
  bool json = false;
  // --client came after the command's name, where it reads like a filter.
  bool client_follows_command = false;
};

struct PublishOptions {
  std::string queue;
  std::string source;
  std::string file = "-";
  std::vector<std::pair<std::string, std::string>> headers;
  bool binary = false;
  std::chrono::milliseconds delay{};
};

struct ConsumeOptions {
  std::string queue;
  std::string group;
  std::optional<std::uint64_t> count;
};

struct WorkOptions {
  std::string queue;
  std::string group;
  std::uint32_t workers = 1;
  std::optional<std::uint64_t> count;
  // The program and its arguments.
  std::vector<std::string> command;
};

// The most entries that the broker puts in one answer.
inline constexpr std::uint64_t largest_page = 1000;

// How much of a listing to show.
struct Limit {
  std::uint64_t count = 0;
  bool all = false;

  std::uint64_t most() const { return all ? UINT64_MAX : count; }
};

struct ListOptions {
  Scope scope;
  ListOrder order = ListOrder::name;
  std::optional<SourceState> state;
  Limit limit{20};
};

enum class TopOrder : std::uint8_t { backlog, rate, wait, name };

struct PeekCommand {
  Scope scope;
  std::uint64_t after_id = 0;
  Limit limit{10};
};

struct PurgeCommand {
  Scope scope;
  bool all_clients = false;
};

struct ResumeCommand {
  Scope scope;
  ResumeOptions how;
};

struct RedriveCommand {
  Scope scope;
  RedriveOptions how;
  bool all_clients = false;
};

struct PullCommand {
  std::string queue;
  PullOptions how;
};

struct SettleCommand {
  std::string queue;
  // By receipt.
  std::map<std::string, std::set<std::uint64_t>> tags;
  // For a nack.
  std::string reason;
  std::optional<std::chrono::milliseconds> retry_after;
};

struct TopOptions {
  // Empty means every queue.
  std::string queue;
  std::chrono::milliseconds interval{1000};
  std::optional<std::uint64_t> count;
  TopOrder order = TopOrder::backlog;
};

// Refuses, in the words of the flags, a source without its client.
Exit check_scope(const Scope& scope);

Exit publish(const Globals& globals, const PublishOptions& options);
Exit consume(const Globals& globals, const ConsumeOptions& options);
Exit work(const Globals& globals, const WorkOptions& options);
Exit create_queue(const Globals& globals, const QueueConfig& config);
Exit update_queue(const Globals& globals, const std::string& name, const QueueUpdate& update);
Exit list_queues(const Globals& globals);
Exit show_queue(const Globals& globals, const std::string& name);
Exit delete_queue(const Globals& globals, const std::string& name);
Exit list_clients(const Globals& globals, const ListOptions& options);
Exit list_sources(const Globals& globals, const ListOptions& options);
Exit list_consumers(const Globals& globals, const ListOptions& options);
Exit peek(const Globals& globals, const PeekCommand& options);
Exit purge(const Globals& globals, const PurgeCommand& options);
Exit resume(const Globals& globals, const ResumeCommand& options);
Exit redrive(const Globals& globals, const RedriveCommand& options);
Exit pull(const Globals& globals, const PullCommand& options);
Exit ack(const Globals& globals, const SettleCommand& options);
Exit nack(const Globals& globals, const SettleCommand& options);
Exit top(const Globals& globals, const TopOptions& options);

}  // namespace fairlane::cli
