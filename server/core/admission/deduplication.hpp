#pragma once

#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "server/core/admission/producers.hpp"
#include "server/core/durability/commits.hpp"

namespace fairlane::core {

// The sequences of one queue's producers, stored or on their way to the disk, within the limits on them.
class Deduplication {
 public:
  Deduplication(const Limits& limits, Budget& budget);
  Deduplication(const Deduplication&) = delete;
  Deduplication& operator=(const Deduplication&) = delete;
  ~Deduplication();

  void restore(const Producers& stored);
  const Producers& stored() const { return stored_; }
  // Zero for an unknown producer.
  Producers::Position last(std::string_view client, std::string_view id) const;

  // These ignore a request that has no producer id or is a duplicate.
  //
  // The request waits for the disk.
  void expect(const std::string& client, const Publication& publication);
  // `commits` is null in a memory queue.
  void stored(const std::string& client, const Publication& publication, Commits* commits);
  // None of those that wait will be stored.
  void drop_expected() { expected_.clear(); }

 private:
  struct Holder {
    std::shared_ptr<Account> account;
    std::int64_t entries = 0;
  };

  void count(std::string_view client, std::int64_t change);

  const Limits& limits_;
  Budget& budget_;
  std::map<std::string, Holder, std::less<>> holders_;
  Producers stored_;
  // By client and id.
  std::map<std::pair<std::string, std::string>, Producers::Position> expected_;
};

}  // namespace fairlane::core
