#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "server/access/policy.hpp"
#include "server/model/types.hpp"

namespace fairlane::service {

// The one partition that a call from another broker is for.
struct PartitionTarget {
  std::string partition;
  std::uint64_t epoch = 0;
  // This broker first acts on this revision of the catalog.
  std::uint64_t revision = 0;
};

// Who is calling.
struct Caller {
  // Empty if the caller is not known.
  std::string client;
  // The source of batches that name none. It is the caller's address after a prefix and a colon.
  std::string default_source;
  access::Credentials credentials;
  // A proxy answers pings in its place, or it is one of our clients, which connect again by themselves.
  bool drop_when_silent = false;
  // It has earlier requests confirmed before it begins a call, so a partition need not see every sequence.
  bool sparse_sequences = false;
  // A redriven message goes back to this group only.
  std::optional<model::GroupNumber> only_group;
  // Set if another broker has forwarded the call.
  std::optional<PartitionTarget> target;

  std::string address() const { return default_source.substr(default_source.find(':') + 1); }
};

// Counts the memory that a call holds while it is in transit. Any thread may use it.
class TransitAccount {
 public:
  virtual ~TransitAccount() = default;
  // Negative to give memory back.
  virtual void hold(std::int64_t bytes) = 0;
  // Whether calls should buffer as little as they can.
  virtual bool short_of_memory() const = 0;
};

// Some of those bytes, which are given back when this is destroyed. Any thread may use it.
class HeldBytes {
 public:
  // The broker's own work has no account.
  explicit HeldBytes(std::shared_ptr<TransitAccount> account) : account_(std::move(account)) {}
  HeldBytes(const HeldBytes&) = delete;
  HeldBytes& operator=(const HeldBytes&) = delete;
  ~HeldBytes() { set(0); }

  std::uint64_t bytes() const { return static_cast<std::uint64_t>(bytes_.load()); }
  void add(std::int64_t bytes) {
    bytes_ += bytes;
    report(bytes);
  }
  void set(std::uint64_t bytes) {
    const auto wanted = static_cast<std::int64_t>(bytes);
    if (bytes_.load(std::memory_order_relaxed) != wanted) report(wanted - bytes_.exchange(wanted));
  }
  bool short_of_memory() const { return account_ && account_->short_of_memory(); }

 private:
  void report(std::int64_t bytes) const {
    if (account_ && bytes != 0) account_->hold(bytes);
  }

  const std::shared_ptr<TransitAccount> account_;
  std::atomic<std::int64_t> bytes_{0};
};

}  // namespace fairlane::service
