// The entries and pages of the lists of a queue's clients, sources and consumers.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "server/model/types.hpp"

namespace fairlane::model {

// In the order of broker.proto.
enum class SourceState : std::uint8_t {
  ready,
  in_flight,
  backing_off,
  delayed,
  halted,
  dead_lettering,
  over_quota
};
inline constexpr std::size_t source_states = 7;
enum class ConsumerState : std::uint8_t { idle, working, full, not_reading, silent, finishing };

struct ConsumerInfo {
  std::uint64_t id = 0;
  std::string client;
  std::string name;
  std::string address;
  ConsumerState state = ConsumerState::idle;
  std::uint32_t max_in_flight = 0;
  std::uint64_t in_flight = 0;
  std::uint32_t leases = 0;
  Duration oldest_held{};
};

struct ClientInfo {
  std::string name;
  std::uint32_t weight = 0;
  std::uint64_t backlog = 0;
  std::uint64_t backlog_bytes = 0;
  std::uint64_t in_flight = 0;
  std::uint64_t sources = 0;
  Duration oldest_wait{};
  std::uint32_t paused_publishers = 0;
};

struct SourceInfo {
  std::string client;
  std::string name;
  SourceState state = SourceState::ready;
  std::uint64_t backlog = 0;
  std::uint64_t in_flight = 0;
  MessageId oldest_id;
  Duration oldest_wait{};
  std::uint32_t failures = 0;
  std::optional<ConsumerInfo> holder;
  Duration resumes_in{};
  std::string reason;
};

// An entry's place in a listing: a number that depends on the order, its client and its source.
using PageKey = std::tuple<std::uint64_t, std::string, std::string>;

struct PageRequest {
  enum class Order : std::uint8_t { name, largest_backlog, oldest_message };
  Order order = Order::name;
  std::size_t size = 0;
  std::optional<PageKey> after;
};

template <class Info>
struct Page {
  std::vector<Info> entries;
  // Of the last entry, if more follow.
  std::optional<PageKey> next;
};

struct ConsumerPage : Page<ConsumerInfo> {
  // How many sources are in each SourceState. Only the first page has it.
  std::array<std::uint64_t, source_states> sources{};
};

}  // namespace fairlane::model
