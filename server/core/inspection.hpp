// What an operator sees of one group. Each of these walks the sources that it is about, and changes nothing.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "server/core/group.hpp"
#include "server/core/timeline.hpp"

namespace fairlane::core {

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

// Messages of one source. `slice` has them if they are in memory, and `run` then keeps them there.
struct Peeked {
  std::string client;
  std::string source;
  Span span;
  Slice slice;
  RunRef run;
};

class Inspection {
 public:
  Inspection(const Clients& clients, const Group& group, const Timeline& timeline, const Now& now)
      : clients_(clients), group_(group), timeline_(timeline), now_(now) {}

  Page<ClientInfo> clients(const Selection& selection, const PageRequest& page) const;
  Page<SourceInfo> sources(const Selection& selection, std::optional<SourceState> only,
                           const PageRequest& page) const;
  // Of one consuming client, unless that is empty.
  Page<ConsumerInfo> consumers(std::string_view client, const PageRequest& page) const;
  // By SourceState.
  std::array<std::uint64_t, source_states> count_sources() const;
  // The oldest selected messages after an id.
  std::vector<Peeked> peek(const Selection& selection, MessageId after, std::uint64_t most) const;

 private:
  struct View;

  template <class Visit>
  void for_each_source(const Selection& selection, Visit visit) const;
  void for_each_view(const Selection& selection, const std::function<void(const View&)>& visit) const;
  SourceState state_of(const View& view) const;
  std::uint64_t backlog_of(const View& view) const;
  SourceInfo describe(const View& view) const;
  ConsumerInfo describe(const Consumer& consumer) const;
  Duration age_of(MessageId id) const { return std::max<Duration>(now_.steady - timeline_.earliest(id), {}); }

  const Clients& clients_;
  const Group& group_;
  const Timeline& timeline_;
  const Now now_;
};

}  // namespace fairlane::core
