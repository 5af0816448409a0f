#include "server/core/admission/producers.hpp"

namespace fairlane::core {

Producers::Position Producers::last(std::string_view client, std::string_view id) const {
  const auto owner = clients_.find(client);
  if (owner == clients_.end()) return {};
  const auto found = owner->second.by_id.find(id);
  return found == owner->second.by_id.end() ? Position() : found->second->position;
}

void Producers::set(std::string_view client, std::string_view id, Position position) {
  if (!position.known()) return forget(client, id);
  if (const auto owner = clients_.find(client); owner != clients_.end()) {
    auto& [entries, by_id] = owner->second;
    if (const auto found = by_id.find(id); found != by_id.end()) {
      found->second->position = position;
      entries.splice(entries.end(), entries, found->second);
      return;
    }
  }
  if (full() && size_ > 0) {
    const std::string_view largest = by_size_.rbegin()->second;
    forget(largest, oldest(largest, 0));
  }

  auto& [name, owner] = *clients_.try_emplace(std::string(client)).first;
  by_size_.erase({owner.entries.size(), name});
  const auto entry = owner.entries.insert(owner.entries.end(), {std::string(id), position});
  owner.by_id.emplace(entry->id, entry);
  by_size_.emplace(owner.entries.size(), name);
  ++size_;
  if (observer_) observer_(name, +1);
}

std::string Producers::oldest(std::string_view client, std::size_t kept) const {
  const auto owner = clients_.find(client);
  return owner != clients_.end() && owner->second.entries.size() > kept ? owner->second.entries.front().id
                                                                        : "";
}

void Producers::forget(std::string_view client, std::string_view id) {
  if (!last(client, id).known()) return;
  const auto owner = clients_.find(client);
  auto& [entries, by_id] = owner->second;
  if (observer_) observer_(owner->first, -1);
  by_size_.erase({entries.size(), owner->first});
  entries.erase(by_id.extract(id).mapped());
  --size_;
  if (entries.empty()) {
    clients_.erase(owner);
  } else {
    by_size_.emplace(entries.size(), owner->first);
  }
}

void Producers::for_each(const Visit& visit) const {
  for (const auto& [client, owner] : clients_) {
    for (const Entry& entry : owner.entries) visit(client, entry.id, entry.position);
  }
}

}  // namespace fairlane::core
