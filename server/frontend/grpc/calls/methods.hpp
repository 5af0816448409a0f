// The RPCs that the broker serves.
#pragma once

#include <functional>
#include <memory>
#include <string_view>
#include <vector>

#include "server/model/purpose.hpp"

namespace fairlane::frontend {

class Call;
struct CallSetup;

struct Method {
  // It decides what a call may do while the broker winds down.
  enum class Acks : std::uint8_t { never, also, only };
  enum class Callers : std::uint8_t {
    clients,
    // It works on one partition, so another broker may also forward it for a client.
    clients_and_members,
    members,
    // It needs no identity, and is outside the limits on streams.
    anybody,
  };

  std::string_view service() const { return std::string_view(path).substr(1, slash() - 1); }
  std::string_view rpc() const { return std::string_view(path).substr(slash() + 1); }
  std::size_t slash() const { return std::string_view(path).rfind('/'); }

  const char* path;
  std::function<std::shared_ptr<Call>(CallSetup)> create;
  Callers callers = Callers::clients;
  model::Purpose purpose = model::Purpose::administer;
  Acks acks = Acks::never;
};

// All of them. The methods of one service stand together.
const std::vector<Method>& methods();
// It has to exist.
const Method& method_named(std::string_view rpc);

// The parts of that list, each from the file that serves them.
std::vector<Method> publish_methods();
std::vector<Method> consume_methods();
std::vector<Method> pull_methods();
std::vector<Method> queue_methods();
std::vector<Method> backlog_methods();
std::vector<Method> cluster_methods();
std::vector<Method> health_methods();
std::vector<Method> reflection_methods();

}  // namespace fairlane::frontend
