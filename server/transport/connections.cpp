// gRPC reports connections through channelz alone.
#include <grpc/grpc.h>
#include <grpc/support/alloc.h>
#include <nlohmann/json.hpp>

#include "server/transport/grpc_server.hpp"

namespace fairlane::transport {
namespace {

nlohmann::json take_json(char* text) {
  const std::unique_ptr<char, void (*)(void*)> owner(text, gpr_free);
  return text == nullptr ? nlohmann::json::object() : nlohmann::json::parse(text);
}

std::intptr_t id_of(const nlohmann::json& reference, const char* key) {
  return std::stol(reference.at(key).get<std::string>());
}

}  // namespace

std::size_t count_connections() {
  std::size_t count = 0;
  for (const auto& server :
       take_json(grpc_channelz_get_servers(0)).value("server", nlohmann::json::array())) {
    for (std::intptr_t next = 0;;) {
      const auto page =
          take_json(grpc_channelz_get_server_sockets(id_of(server.at("ref"), "serverId"), next, 0));
      const auto sockets = page.value("socketRef", nlohmann::json::array());
      count += sockets.size();
      if (sockets.empty() || page.value("end", false)) break;
      next = id_of(sockets.back(), "socketId") + 1;
    }
  }
  return count;
}

}  // namespace fairlane::transport
