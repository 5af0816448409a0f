// How the command line spells the values of its enumerations.
#pragma once

#include <fairlane/admin.hpp>

#include <array>
#include <string_view>
#include <utility>

#include "client/cli/base/commands.hpp"

namespace fairlane::cli {

inline constexpr std::array<std::pair<Ordering, std::string_view>, 3> ordering_names{
    {{Ordering::per_source, "per_source"}, {Ordering::fifo, "fifo"}, {Ordering::relaxed, "relaxed"}}};

inline constexpr std::array<std::pair<Storage, std::string_view>, 2> storage_names{
    {{Storage::memory, "memory"}, {Storage::durable, "durable"}}};

inline constexpr std::array<std::pair<OnMaxAttempts, std::string_view>, 2> on_max_attempts_names{
    {{OnMaxAttempts::dead_letter, "dead_letter"}, {OnMaxAttempts::halt, "halt"}}};

inline constexpr std::array<std::pair<ListOrder, std::string_view>, 3> order_names{
    {{ListOrder::largest_backlog, "backlog"},
     {ListOrder::oldest_message, "oldest"},
     {ListOrder::name, "name"}}};

inline constexpr std::array<std::pair<SourceState, std::string_view>, 7> source_state_names{
    {{SourceState::ready, "ready"},
     {SourceState::in_flight, "in_flight"},
     {SourceState::backing_off, "backing_off"},
     {SourceState::delayed, "delayed"},
     {SourceState::halted, "halted"},
     {SourceState::dead_lettering, "dead_lettering"},
     {SourceState::over_quota, "over_quota"}}};

inline constexpr std::array<std::pair<ConsumerState, std::string_view>, 6> consumer_state_names{
    {{ConsumerState::idle, "idle"},
     {ConsumerState::working, "working"},
     {ConsumerState::full, "full"},
     {ConsumerState::not_reading, "not_reading"},
     {ConsumerState::silent, "silent"},
     {ConsumerState::finishing, "finishing"}}};

inline constexpr auto top_order_names =
    std::to_array<std::pair<TopOrder, std::string_view>>({{TopOrder::backlog, "backlog"},
                                                          {TopOrder::rate, "rate"},
                                                          {TopOrder::wait, "wait"},
                                                          {TopOrder::name, "name"}});

// A newer broker may know more choices.
template <typename Names, typename Choice>
std::string_view name_in(const Names& names, Choice choice) {
  for (const auto& entry : names) {
    if (entry.first == choice) return entry.second;
  }
  return "unknown";
}

}  // namespace fairlane::cli
