// What an operator sees of one group. Each of these walks the sources that it is about, and changes nothing.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "server/core/base/timeline.hpp"
#include "server/core/base/types.hpp"
#include "server/core/dispatch/group.hpp"
#include "server/model/listing.hpp"

namespace fairlane::core {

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
  // Lists the consumers of one client, or of all if `client` is empty.
  Page<ConsumerInfo> consumers(std::string_view client, const PageRequest& page) const;
  // The number of sources in each SourceState.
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
