// What the command line can do, after parsing.
#pragma once

#include <fairlane/admin.hpp>
#include <fairlane/connection.hpp>

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "client/cli/exit.hpp"
#include "client/cli/load.hpp"

namespace fairlane::cli {

struct Globals {
  ConnectionOptions connection;
  bool json = false;
};

struct PublishOptions {
  std::string queue;
  std::string source;
  std::string file = "-";
  std::vector<std::pair<std::string, std::string>> headers;
  bool binary = false;
};

struct ConsumeOptions {
  std::string queue;
  std::optional<std::uint64_t> count;
};

Exit publish(const Globals& globals, const PublishOptions& options);
Exit consume(const Globals& globals, const ConsumeOptions& options);
Exit create_queue(const Globals& globals, const QueueConfig& config);
Exit list_queues(const Globals& globals);
Exit show_queue(const Globals& globals, const std::string& name);
Exit delete_queue(const Globals& globals, const std::string& name);
Exit bench(const Globals& globals, const Load& load);

}  // namespace fairlane::cli
