#include "client/cli/admin/diagnosis.hpp"

#include <fmt/core.h>

#include <map>

#include "client/cli/format/table.hpp"

namespace fairlane::cli {
namespace {

// "1 source is", "2 sources are"
std::string subject(std::uint64_t count, std::string_view noun) {
  return counted(count, noun) + (count == 1 ? " is" : " are");
}

std::string_view condition_of(SourceState state, Ordering ordering) {
  switch (state) {
    case SourceState::ready:
      return "ready";
    case SourceState::in_flight:
      return ordering == Ordering::per_source ? "leased (a source goes to one consumer at a time)"
                                              : "wholly in flight";
    case SourceState::backing_off:
      return "backing off after a failure";
    case SourceState::delayed:
      return "delayed by the publisher";
    case SourceState::halted:
      return "halted until `fairlane resume`";
    case SourceState::dead_lettering:
      return "waiting for the dead-letter queue";
    case SourceState::over_quota:
      return "held back by a client's in_flight quota";
  }
  return "in a state that this program does not know";
}

std::string_view condition_of(ConsumerState state) {
  switch (state) {
    case ConsumerState::full:
      return "full";
    case ConsumerState::not_reading:
      return "not reading";
    case ConsumerState::silent:
      return "silent since an ack timeout";
    case ConsumerState::finishing:
      return "finishing";
    default:
      return "in a state that this program does not know";
  }
}

template <typename Counts, typename Condition>
std::string clauses(const Counts& counts, std::string_view noun, Condition condition) {
  std::string text;
  for (const auto& [state, count] : counts) {
    text += fmt::format("{}{} {}", text.empty() ? "" : ", ", subject(count, noun), condition(state));
  }
  return text;
}

}  // namespace

std::string diagnose(const ConsumerPage& group, Ordering ordering) {
  const std::string sources = group.sources.empty()
                                  ? "the group has no messages"
                                  : clauses(group.sources, "source",
                                            [&](SourceState state) { return condition_of(state, ordering); });
  if (group.entries.empty()) return fmt::format("No consumer is connected, and {}.", sources);

  std::map<ConsumerState, std::uint64_t> consumers;
  for (const ConsumerInfo& consumer : group.entries) ++consumers[consumer.state];
  if (group.sources.contains(SourceState::ready)) {
    if (consumers.contains(ConsumerState::idle) || consumers.contains(ConsumerState::working)) {
      return fmt::format("Consumers have room, and messages are on their way to them: {}.", sources);
    }
    return fmt::format(
        "{} ready, but no consumer can take more: {}.",
        subject(group.sources.at(SourceState::ready), "source"),
        clauses(consumers, "consumer", [](ConsumerState state) { return condition_of(state); }));
  }
  if (!consumers.contains(ConsumerState::idle)) {
    return fmt::format("No consumer is idle, and no source waits for one: {}.", sources);
  }
  return fmt::format("{} idle because {}{}.", subject(consumers.at(ConsumerState::idle), "consumer"),
                     group.sources.empty() ? "" : "no source is ready: ", sources);
}

}  // namespace fairlane::cli
