#pragma once

#include <deque>
#include <list>
#include <memory>
#include <vector>

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// The pulls of one client that wait on one worker for the same group of a queue with partitions. It belongs
// to the worker's loop, and lives for as long as any of them waits.
//
// It watches each partition with a subscription that may take no message, to which the partition says when it
// has some. Only the pull that has waited longest is then woken, so one message never costs a call for each.
class WaitingPulls : public std::enable_shared_from_this<WaitingPulls> {
 public:
  class Waiter {
   public:
    enum class Found : std::uint8_t {
      // Messages or a refusal, so the waiter has left. The next one may find the same.
      answer,
      nothing,
      out_of_reach,
      // The client has too many streams open on the partition's broker.
      no_stream,
    };

    virtual ~Waiter() = default;
    // It has to report, even if it leaves first.
    virtual void take_from(std::uint32_t partition, std::function<void(Found)> report) = 0;
  };

  static std::shared_ptr<WaitingPulls> of(const Context& context, const EntryRef& queue,
                                          const std::string& group);
  WaitingPulls(const Context& context, EntryRef queue, std::string group);

  void add(std::shared_ptr<Waiter> waiter);
  void remove(const Waiter& waiter);

 private:
  struct Entry {
    std::shared_ptr<Waiter> waiter;
    bool taking = false;
  };
  struct Watch {
    // Null unless the partition is being watched.
    std::shared_ptr<PartitionSubscription> subscription;
    // It tells the events of the current subscription from those of earlier ones.
    std::uint64_t serial = 0;
    // How often in a row a waiter has found nothing there.
    std::uint32_t misses = 0;
  };

  void watch(std::uint32_t partition);
  void watch_later(std::uint32_t partition, Duration pause);
  void stop_watching();
  void wake(std::uint32_t partition, std::uint64_t serial);
  void serve();
  void reported(const Waiter* waiter, std::uint32_t partition, Waiter::Found found);

  // It has the first pull's caller, and outlives that pull's context.
  const ContextRef context_;
  const EntryRef queue_;
  const std::string group_;
  std::list<Entry> waiters_;
  std::vector<Watch> watches_;
  // The partitions that may have messages, and that no waiter is asking.
  std::deque<std::uint32_t> ready_;
  // Watches count against the client's limit on streams. If they have reached it, the waiters ask now and
  // then instead.
  bool polling_ = false;
};

}  // namespace fairlane::service
