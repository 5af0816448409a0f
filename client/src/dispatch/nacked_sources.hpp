#pragma once

#include <map>
#include <set>
#include <span>
#include <string>
#include <unordered_map>
#include <utility>

#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

// Keeps a source's order between a nack and the broker's reaction to it.
//
// The broker revokes everything that it sent behind the nacked message, but those messages arrive before
// the revocation does. So the source is blocked until the nacked tag itself is revoked, which the
// subscription asks for with `revoke_nacked`.
class NackedSources {
 public:
  bool empty() const { return keys_.empty(); }

  void nacked(const Delivery& delivery, Tag tag) {
    keys_.emplace(tag, blocked_.try_emplace(key_of(delivery)).first->first);
  }

  // A message of a blocked source was dropped.
  void skipped(const Delivery& delivery, Tag tag) {
    skipped_.erase(std::exchange(blocked_[key_of(delivery)], tag));
    skipped_.insert(tag);
  }

  void revoked(std::span<const TagRange> ranges) {
    for (const TagRange tags : ranges) {
      skipped_.erase(skipped_.lower_bound(tags.first), skipped_.lower_bound(tags.end()));
    }
    for (const TagRange tags : ranges) {
      for (auto key = keys_.lower_bound(tags.first); key != keys_.end() && key->first < tags.end();
           key = keys_.erase(key)) {
        const auto block = blocked_.extract(key->second);
        if (block && skipped_.erase(block.mapped()) > 0) skipped_too_much_ = true;
      }
    }
  }

  bool is_blocked(const Delivery& delivery) { return !empty() && blocked_.contains(key_of(delivery)); }

  // A message expired before its nack arrived, so the broker still counts on those that were dropped.
  bool skipped_too_much() const { return skipped_too_much_; }

 private:
  // A client's name has no control character, so the key is unambiguous.
  const std::string& key_of(const Delivery& delivery) {
    return key_.assign(delivery.client).append(1, '\n').append(delivery.source);
  }

  // The blocked sources, each with the last tag that was skipped, or zero.
  std::unordered_map<std::string, Tag> blocked_;
  // The tags in blocked_ that are not yet revoked.
  std::set<Tag> skipped_;
  // The key of each blocked source, under its nacked tag.
  std::map<Tag, std::string> keys_;
  std::string key_;
  bool skipped_too_much_ = false;
};

}  // namespace fairlane::detail
