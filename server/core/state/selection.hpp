#pragma once

#include <algorithm>
#include <cstdint>

#include "server/core/state/clients.hpp"

namespace fairlane::core {

// Selects the messages whose ids are less than `below`: those of one source, of one client, or of the whole
// queue if both are null.
struct Selection {
  Client* client = nullptr;
  Source* source = nullptr;
  MessageId below{UINT64_MAX};

  bool empty() const { return below == MessageId(); }
  bool has(const Source& other) const {
    return source != nullptr ? source == &other : client == nullptr || client == other.client;
  }
  // How many of the slice's first messages are selected.
  std::uint32_t count_in(const Slice& slice) const {
    if (slice.first_id() >= below || !has(*slice.run->source)) return 0;
    return static_cast<std::uint32_t>(std::min<std::uint64_t>(slice.count(), below - slice.first_id()));
  }

  template <class Visit>
  void for_each_source(const Clients& clients, Visit visit) const {
    if (empty()) return;
    if (source != nullptr) return visit(*source);
    for (const auto& each : clients.all()) {
      if (client != nullptr && client != each.get()) continue;
      for (const auto& of_client : each->sources) visit(*of_client);
    }
  }
};

}  // namespace fairlane::core
