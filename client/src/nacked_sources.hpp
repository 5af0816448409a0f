#pragma once

#include <map>
#include <string>
#include <unordered_set>

#include "client/src/response.hpp"

namespace fairlane::detail {

// Keeps a source's order between a nack and the broker's reaction to it.
//
// The broker revokes everything that it sent behind the nacked message, but those messages arrive before
// the revocation does. So the source is barred until the nacked tag itself is revoked, which the
// subscription asks for with `revoke_nacked`.
class NackedSources {
 public:
  bool empty() const { return keys_.empty(); }

  void nacked(const Delivery& delivery, Tag tag) {
    keys_.emplace(tag, *barred_.insert(key_of(delivery)).first);
  }

  void revoked(TagRange tags) {
    for (auto key = keys_.lower_bound(tags.first); key != keys_.end() && key->first < tags.end();
         key = keys_.erase(key)) {
      barred_.erase(key->second);
    }
  }

  bool bars(const Delivery& delivery) { return !empty() && barred_.contains(key_of(delivery)); }

 private:
  // A client's name has no control character, so the key is unambiguous.
  const std::string& key_of(const Delivery& delivery) {
    return key_.assign(delivery.client).append(1, '\n').append(delivery.source);
  }

  std::unordered_set<std::string> barred_;
  // The key of each barred source, under its nacked tag.
  std::map<Tag, std::string> keys_;
  std::string key_;
};

}  // namespace fairlane::detail
