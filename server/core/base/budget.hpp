// What the queues of a broker share, and the rule that keeps one client from taking all of it.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <string_view>

#include "server/model/limit.hpp"
#include "server/model/purpose.hpp"
#include "server/model/types.hpp"

namespace fairlane::core {

using namespace model;

// In one queue, a client may hold at most this many times the space that is still free; see Admission.
inline constexpr std::uint64_t hold_factor = 4;

// Whether a client would then hold at most `factor` times what is still free, as routers share their buffers.
constexpr bool within_share(std::uint64_t held, std::uint64_t bytes, std::uint64_t free,
                            std::uint64_t factor) {
  return bytes <= free && (held + bytes + factor - 1) / factor <= free - bytes;
}

// What is free for a client that holds `held` and asks for `bytes`. Shares alone would let clients that come
// one after the other take nearly all, so the last part is kept for those that hold little.
constexpr std::uint64_t free_for(std::uint64_t held, std::uint64_t bytes, std::uint64_t free,
                                 std::uint64_t limit) {
  return held + bytes <= limit / 256 || bytes > limit / 2 ? free : less(free, limit / 32);
}

// What one client holds on the whole broker. Any thread may use it.
struct Account {
  using Amount = std::atomic<std::int64_t>;

  // Bytes of memory.
  Amount messages{0};
  Amount bookkeeping{0};
  Amount calls{0};
  ByPurpose<Amount> calls_for{};
  Amount disk_bytes{0};
  Amount producers{0};

  std::uint64_t memory() const { return messages + bookkeeping + calls; }
};

// One queue's part of an amount of an account. It is reported when it has changed by an eighth, so that
// shards rarely write to the cache line that they share.
class Contribution {
 public:
  explicit Contribution(Account::Amount& total) : total_(total) {}
  Contribution(const Contribution&) = delete;
  Contribution& operator=(const Contribution&) = delete;
  ~Contribution() { set(0); }

  void set(std::uint64_t value) {
    if (std::max(value, reported_) - std::min(value, reported_) <= value / 8) return;
    total_.fetch_add(static_cast<std::int64_t>(value - reported_), std::memory_order_relaxed);
    reported_ = value;
  }
  // The part of the amount that other queues have contributed.
  std::uint64_t elsewhere() const { return total_.load(std::memory_order_relaxed) - reported_; }

 private:
  Account::Amount& total_;
  std::uint64_t reported_ = 0;
};

class Budget {
 public:
  virtual ~Budget() = default;

  virtual std::uint64_t memory_limit() const = 0;
  virtual std::uint64_t free_memory() const = 0;
  // use_memory() is for messages and their sources, and use_bookkeeping() for all else that a queue keeps. A
  // negative amount gives memory back.
  virtual void use_memory(std::int64_t bytes) = 0;
  virtual void use_bookkeeping(std::int64_t bytes) = 0;

  // The disk space that new messages may take.
  virtual std::uint64_t free_disk() const = 0;

  // Returns the same account for a client for as long as anybody keeps it.
  virtual std::shared_ptr<Account> account(std::string_view client) = 0;
  // Counts a limit that was enforced by making room, and so caused no refusal.
  virtual void count_hit(Limit limit) = 0;

  // A label is the right to metric series under a client's own name.
  virtual bool take_label() = 0;
  virtual void return_label() = 0;
};

}  // namespace fairlane::core
