#pragma once

#include <cstdint>
#include <vector>

#include "server/core/durability/journal.hpp"
#include "server/core/state/clients.hpp"

namespace fairlane::core {

// Decides which waiting messages of a durable queue are in memory.
//
// A lane has its first messages in memory. The rest are paged out, and known only by their ids. New messages
// stay in memory while their group has consumers and the queue has room. The others are loaded when their
// lane is due, in pieces that grow for as long as it keeps being served. A lane that is not served gives its
// memory back.
class Pager {
 public:
  Pager(const Limits& limits, Budget& budget, Clients& clients, Journal& journal)
      : limits_(limits), budget_(budget), clients_(clients), journal_(journal) {}

  // Puts a newly stored run at the end of the lane, in memory or paged out. Clients holds the run already.
  void append(Lane& lane, Run& run, bool has_consumers, Time now);
  void restore(Source& source, Lane& lane, SpanList spans);
  // Messages before this id come from before a restart.
  void set_first_new_id(MessageId id) { first_new_id_ = id; }

  // These two are for a lane whose first waiting messages are paged out.
  void pop_front(Lane& lane, std::uint64_t count);
  void reset_first_attempts(Lane& lane);
  // The lane is empty, and about to be destroyed.
  void forget(Lane& lane);

  // Asks for the lane's first message, which is not in memory. Returns false if it cannot be loaded yet.
  bool demand(Lane& lane);
  // Messages from `first` on are going out.
  void served(Lane& lane, MessageId first, bool may_read_ahead, Time now);
  // Marks the lane as recently used, which puts off its eviction.
  void touch(Lane& lane, Time now);

  // Returns the lanes that had nothing in memory before.
  std::vector<Lane*> loaded(std::vector<Load> loads, const Now& now);
  void load_failed(Time now);
  // Evicts the lanes that are unused. Returns whether a demand() that failed should be tried again.
  bool expire(bool has_consumers, Time now);

  // Starts the loads that have gathered.
  void flush(Time now);
  Time next_deadline() const;
  bool loading() const { return !under_way_.empty(); }

 private:
  PagedOutMessages& paged_out_of(Source& source, Lane& lane);
  bool has_room_for(std::uint64_t held, std::uint64_t bytes) const;
  std::uint64_t load_size(const PagedOutMessages& paged_out) const;
  bool gather(PagedOutMessages& paged_out);
  Load compose(const PagedOutMessages& paged_out) const;
  bool take(PagedOutMessages& paged_out, const Load::Loaded& loaded);
  void evict(PagedOutMessages& paged_out);
  // Updates the counts and the memory charged after a change to the spans.
  void recount(PagedOutMessages& paged_out);

  const Limits& limits_;
  Budget& budget_;
  Clients& clients_;
  Journal& journal_;

  // The lanes that may have messages in memory, the longest unused first.
  List<PagedOutMessages, &PagedOutMessages::by_use> by_use_;
  std::uint64_t lanes_on_disk_ = 0;
  MessageId first_new_id_;

  // An entry is null if its lane has gone.
  std::vector<PagedOutMessages*> gathering_;
  std::vector<PagedOutMessages*> under_way_;
  std::uint64_t gathered_bytes_ = 0;
  // Memory that other queues free sends no signal, so a wait for it is a poll.
  bool out_of_memory_ = false;
  Time poll_at_ = never;
  Time retry_at_ = never;
};

}  // namespace fairlane::core
