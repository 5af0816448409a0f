#include "server/service/catalog/declared_entries.hpp"

namespace fairlane::service {
namespace {

template <class T>
std::optional<T> entry_of(const ByText<T>& entries, std::string_view client) {
  const auto found = entries.find(client);
  return found == entries.end() ? std::nullopt : std::optional(found->second);
}

std::uint32_t keys_of(const Declared& declared, std::string_view client) {
  return entry_of(declared.keys, client).value_or(0);
}

// The limits that `keys` names come from `from`, and the rest from `into`.
Quota overlay(Quota into, const Quota& from, std::uint32_t keys) {
  if ((keys & Declared::messages_per_second) != 0) into.messages_per_second = from.messages_per_second;
  if ((keys & Declared::backlog_bytes) != 0) into.backlog_bytes = from.backlog_bytes;
  if ((keys & Declared::in_flight_messages) != 0) into.in_flight_messages = from.in_flight_messages;
  return into;
}

void merge_weights(const QueueConfig& current, QueuePatch& patch) {
  ByText<std::uint32_t> weights = patch.weights.value_or(ByText<std::uint32_t>());
  for (const auto& entry : current.weights) {
    if ((keys_of(current.declared, entry.first) & Declared::weight) == 0) weights.insert(entry);
  }
  patch.weights = std::move(weights);
}

void merge_quotas(const QueueConfig& current, QueuePatch& patch) {
  ByText<Quota> quotas;
  for (const auto& [client, quota] : current.quotas) {
    const std::uint32_t keys = keys_of(current.declared, client);
    const Quota rest = overlay(quota, {}, keys);
    if ((keys & Declared::quota) == 0 || rest != Quota()) quotas[client] = rest;
  }
  for (const auto& [client, quota] : patch.quotas.value_or(ByText<Quota>()))
    quotas[client] = overlay(quotas[client], quota, keys_of(*patch.declared, client));
  patch.quotas = std::move(quotas);
  patch.default_quota = overlay(overlay(current.default_quota, {}, keys_of(current.declared, "")),
                                patch.default_quota.value_or(Quota()), keys_of(*patch.declared, ""));
}

void merge_groups(const QueueConfig& current, QueuePatch& patch) {
  if (!patch.groups) {
    patch.declared->groups = current.declared.groups;
    return;
  }
  if (patch.groups->empty()) patch.groups->emplace_back(default_group);
  std::set<std::string, std::less<>>& listed = patch.declared->groups;
  listed.insert(patch.groups->begin(), patch.groups->end());
  // A first list has to name all groups, as nothing tells a call's from those that the queue was made with.
  if (current.declared.groups.empty()) return;
  for (const auto& [group, number] : current.groups) {
    if (!current.declared.groups.contains(group) && !listed.contains(group)) patch.groups->push_back(group);
  }
}

}  // namespace

QueuePatch merge_declaration(const QueueConfig& current, QueuePatch patch) {
  merge_weights(current, patch);
  merge_quotas(current, patch);
  merge_groups(current, patch);
  return patch;
}

Declared still_declared(const QueueConfig& before, const QueueConfig& after, const QueuePatch& patch) {
  Declared declared{.groups = before.declared.groups};
  for (auto [client, keys] : before.declared.keys) {
    const bool sets_weight = patch.some_weights.contains(client) ||
                             entry_of(before.weights, client) != entry_of(after.weights, client);
    const bool sets_quota = client.empty()
                                ? patch.default_quota.has_value()
                                : patch.some_quotas.contains(client) ||
                                      entry_of(before.quotas, client) != entry_of(after.quotas, client);
    if (sets_weight) keys &= ~std::uint32_t{Declared::weight};
    if (sets_quota) keys &= Declared::weight;
    if (keys != 0) declared.keys[client] = keys;
  }
  return declared;
}

}  // namespace fairlane::service
