// What the HTTP port has at each path.
#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "server/metrics/snapshot.hpp"

namespace fairlane::frontend {

struct Sources {
  std::function<metrics::Snapshot()> snapshot;
  std::function<bool()> ready;
};

struct Answer {
  std::string body;
  unsigned status = 200;
};

struct Route {
  std::string_view path;
  const char* content_type;
  // It shows queues and clients, so it is large, and needs the token if there is one.
  bool has_data;
  Answer (*answer)(const Sources&);
};

// Null if there is none.
const Route* find_route(std::string_view path);

}  // namespace fairlane::frontend
