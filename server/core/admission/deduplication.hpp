#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "server/core/admission/producers.hpp"
#include "server/core/admission/publisher.hpp"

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
  // The request is stored. Returns the id of a producer of the client that was forgotten to make room, if
  // any.
  std::optional<std::string> stored(const std::string& client, const Publication& publication);
  // The commit has failed, so none of the expected requests will be stored.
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
