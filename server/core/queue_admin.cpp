// What a queue does for its operators.
#include <algorithm>

#include <absl/strings/str_join.h>
#include <fmt/core.h>

#include "common/text.hpp"
#include "server/core/inspect/report.hpp"
#include "server/core/queue.hpp"

namespace fairlane::core {

Result<Group*> Queue::find_group(std::string_view name) const {
  const auto& groups = backlog_->groups();
  if (name.empty() && groups.size() == 1) return groups.front().get();
  if (name.empty()) name = default_group;
  if (const auto found = config_.groups.find(name); found != config_.groups.end())
    return backlog_->find(found->second);
  const auto quoted = [](std::string* out, const auto& entry) { *out += quote(entry.first, 40); };
  return Refusal{Reason::unknown_group,
                 fmt::format("queue {} has no group {}; it has {}", quote(config_.name), quote(name),
                             absl::StrJoin(config_.groups, ", ", quoted))};
}

// No message is below id zero, which is how nothing is selected.
Selection Queue::select(const Scope& scope) const {
  if (scope.client.empty()) return {};
  Client* client = clients_.find(scope.client);
  if (client == nullptr) return {.below = {0}};
  if (scope.source.empty()) return {client};
  const auto source = client->sources.find(std::string_view(scope.source));
  return source == client->sources.end() ? Selection{.below = {0}} : Selection{client, source->get()};
}

Result<std::uint64_t> Queue::purge(const Scope& scope, const Now& now, MessageId below) {
  const auto group = scope.group.empty() ? nullptr : find_group(scope.group);
  if (const auto* refusal = std::get_if<Refusal>(&group)) return *refusal;
  Selection selection = select(scope);
  if (!selection.empty() && below == Selection().below)
    clients_.cancel_rate_debts(selection.client, now.steady);
  selection.below = std::min(selection.below, below);
  return selection.empty() ? 0 : backlog_->purge(std::get<Group*>(group), selection, now.steady);
}

Outcome Queue::resume_source(const Scope& scope, bool skip, const Now& now) {
  const auto group = find_group(scope.group);
  if (const auto* refusal = std::get_if<Refusal>(&group)) return *refusal;
  Source* source = select(scope).source;
  if (source == nullptr || !std::get<Group*>(group)->resume_source(*source, skip, now.steady)) {
    return Refusal{
        Reason::conflict,
        fmt::format("source {} of client {} is not halted in group {} of queue {}", quote(scope.source),
                    quote(scope.client), quote(std::get<Group*>(group)->name), quote(config_.name))};
  }
  backlog_->remove_empty_sources(now.steady);
  return std::nullopt;
}

Outcome Queue::inspect(const Scope& scope, const Now& now,
                       const std::function<void(const Inspection&, const Selection&)>& look) {
  const auto group = find_group(scope.group);
  if (const auto* refusal = std::get_if<Refusal>(&group)) return *refusal;
  look({clients_, *std::get<Group*>(group), backlog_->timeline(), now}, select(scope));
  return std::nullopt;
}

QueueTotals Queue::totals() const {
  QueueTotals totals{.backlog_messages = clients_.messages() - unwritten_messages_,
                     .backlog_bytes = clients_.bytes() - std::min(clients_.bytes(), unwritten_bytes_),
                     .sources = clients_.source_count(),
                     .paused_publishers = admission_.paused_publishers(),
                     .memory_bytes = clients_.memory_bytes()};
  for (const auto& group : backlog_->groups()) {
    totals.in_flight_messages += group->in_flight();
    totals.consumers += group->consumers().size();
  }
  return totals;
}

QueueStats Queue::summary() const {
  QueueStats stats{config_.name, totals()};
  for (const auto& group : backlog_->groups()) stats.groups.push_back(group->summary());
  return stats;
}

QueueStats Queue::stats(const Now& now) const {
  QueueStats stats = summary();
  report_clients(clients_, *backlog_, now, stats);
  return stats;
}

}  // namespace fairlane::core
