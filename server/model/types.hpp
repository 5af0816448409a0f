#pragma once

#include <algorithm>
#include <chrono>
#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace fairlane::model {

// The core never reads these clocks: the time comes in with each command.
using Time = std::chrono::steady_clock::time_point;
using WallTime = std::chrono::system_clock::time_point;
using Duration = std::chrono::nanoseconds;

inline constexpr Time never = Time::max();

struct Now {
  Time steady;
  WallTime wall;
};

// A position in a sequence. Positions of different sequences do not mix.
template <class Sequence>
struct Ordinal {
  std::uint64_t value = 0;

  // NOLINTNEXTLINE(modernize-use-nullptr): clang-tidy 14 mistakes the generated comparison with 0.
  friend constexpr auto operator<=>(Ordinal, Ordinal) = default;
  friend constexpr Ordinal operator+(Ordinal at, std::uint64_t steps) { return {at.value + steps}; }
  friend constexpr std::uint64_t operator-(Ordinal later, Ordinal earlier) {
    return later.value - earlier.value;
  }
};

using MessageId = Ordinal<struct MessageIds>;
using Tag = Ordinal<struct Tags>;

struct TagRange {
  Tag first;
  std::uint64_t count = 0;

  Tag end() const { return first + count; }
};

struct Nack {
  TagRange tags;
  // Unset means the queue's backoff.
  std::optional<Duration> retry_after;
  std::string reason;
};

// One request of a consumer, applied in the order of these fields.
struct Settlement {
  std::vector<TagRange> acks;
  std::vector<Nack> nacks;
  std::vector<TagRange> extensions;
  // Zero leaves the window as it is.
  std::uint32_t max_in_flight = 0;
  // Gives back all but these tags, unseen. The consumer then gets nothing until it sets its window again.
  std::optional<std::vector<TagRange>> release_except;
  // Replaces the subscription's tag_limit. One that is lower is answered through DeliverySink::limited.
  std::optional<Tag> tag_limit;
};

inline constexpr std::string_view default_group = "default";
using GroupNumber = std::uint32_t;

inline constexpr Tag no_tag_limit{UINT64_MAX};

struct Subscription {
  std::string client;
  std::string group{default_group};
  std::uint32_t max_in_flight = 100;
  // Zero means no limit of its own.
  std::uint32_t max_in_flight_per_source = 0;
  bool revoke_nacked = false;
  // It is dropped after two ack timeouts without a word even if no other consumer answers.
  bool drop_when_silent = false;
  // It gets no tag from this one on. That is how several partitions share one consumer's window.
  Tag tag_limit = no_tag_limit;

  // For listings.
  std::string name;
  std::string address;
};

enum class Departure : std::uint8_t {
  // The consumer half-closed: what it still held was not its fault.
  graceful,
  lost,
};

// Which messages a command is about. An empty name means all, or for a group what broker.proto says.
struct Scope {
  std::string group;
  std::string client;
  std::string source;
};

// A restart with lower limits can leave more in use than they allow.
constexpr std::uint64_t less(std::uint64_t limit, std::uint64_t used) {
  return limit - std::min(limit, used);
}

}  // namespace fairlane::model
