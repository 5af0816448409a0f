#include "server/core/admission/deduplication.hpp"

namespace fairlane::core {
namespace {

// The memory for an id of usual length, here and in storage's copy of the table.
constexpr std::int64_t producer_bytes = 448;
// A client at its limit may still have this many in each queue, so that two producers there do not keep
// displacing each other.
constexpr std::size_t always_kept = 16;

bool counts(const Publication& publication) {
  return !publication.producer_id.empty() && !publication.duplicate;
}

}  // namespace

Deduplication::Deduplication(const Limits& limits, Budget& budget)
    : limits_(limits),
      budget_(budget),
      stored_(limits.max_producers, std::bind_front(&Deduplication::count, this)) {}

Deduplication::~Deduplication() {
  while (!holders_.empty()) count(holders_.begin()->first, -holders_.begin()->second.entries);
}

void Deduplication::restore(const Producers& stored) {
  stored.for_each(std::bind_front(&Producers::set, &stored_));
}

Producers::Position Deduplication::last(std::string_view client, std::string_view id) const {
  if (!expected_.empty()) {
    const auto found = expected_.find({std::string(client), std::string(id)});
    if (found != expected_.end()) return found->second;
  }
  return stored_.last(client, id);
}

void Deduplication::expect(const std::string& client, const Publication& publication) {
  if (counts(publication)) expected_[{client, publication.producer_id}] = publication.position();
}

std::optional<std::string> Deduplication::stored(const std::string& client, const Publication& publication) {
  if (!counts(publication)) return std::nullopt;
  const std::string& id = publication.producer_id;
  if (!expected_.empty()) {
    const auto expected = expected_.find({client, id});
    if (expected->second == publication.position()) expected_.erase(expected);
  }
  std::optional<std::string> forgotten;
  if (!stored_.last(client, id).known()) {
    const auto holder = holders_.find(client);
    const bool at_limit =
        holder != holders_.end() && holder->second.account->producers >= limits_.max_producers_per_client;
    const std::string displaced =
        at_limit
            ? stored_.oldest(client, std::min<std::size_t>(always_kept, limits_.max_producers_per_client) - 1)
            : "";
    // A producer whose request is being written is in use, and storage may have it already.
    if (!displaced.empty() && !expected_.contains({client, displaced})) {
      budget_.count_hit(Limit::producers_per_client);
      stored_.set(client, displaced, {});
      forgotten = displaced;
    }
    if (stored_.full()) budget_.count_hit(Limit::producers);
  }
  stored_.set(client, id, publication.position());
  return forgotten;
}

void Deduplication::count(std::string_view client, std::int64_t change) {
  auto holder = holders_.find(client);
  if (holder == holders_.end()) holder = holders_.emplace(client, Holder{budget_.account(client)}).first;
  auto& [account, entries] = holder->second;
  account->producers += change;
  account->bookkeeping += change * producer_bytes;
  budget_.use_bookkeeping(change * producer_bytes);
  entries += change;
  if (entries == 0) holders_.erase(holder);
}

}  // namespace fairlane::core
