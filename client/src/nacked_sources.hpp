#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <unordered_map>

#include "client/src/response.hpp"
#include "client/src/time.hpp"

namespace fairlane::detail {

// Keeps a source's order between a nack and the broker's reaction to it.
//
// The broker revokes everything that it sent behind the nacked message, but those messages arrive before
// the revocation does. So the source is barred until there is proof that the broker has the nack: a
// revocation of one of its tags, or the nacked message coming again.
//
// There may be no proof: if nothing was behind the nacked message and another consumer retried it, the
// source's next message looks just like one that is about to be revoked. It is then skipped and never
// revoked, which doubt_since() shows; the consumer settles that by subscribing afresh.
class NackedSources {
 public:
  bool empty() const { return bars_.empty(); }
  std::size_t size() const { return bars_.size(); }

  void nacked(const Delivery& delivery, Tag tag);
  void revoked(TagRange tags);

  bool contains(const Delivery& delivery) { return bars_.contains(key_of(delivery)); }
  // Whether the message has to be skipped though it is not revoked. Call it in the order of the tags.
  bool bars(const Delivery& delivery, Tag tag, bool is_revoked, Time now);

  // When the oldest message was skipped that is still not revoked.
  std::optional<Time> doubt_since() const;

 private:
  struct Bar {
    Tag nacked = 0;
    std::uint64_t nacked_id = 0;
    // Zero while nothing was skipped.
    Tag first_skipped = 0;
  };
  using Bars = std::unordered_map<std::string, Bar>;

  const std::string& key_of(const Delivery& delivery);
  void lift(Bars::iterator bar);

  Bars bars_;
  // The key of each bar, under its nacked and its first skipped tag.
  std::map<Tag, std::string> keys_;
  std::map<Tag, Time> skipped_at_;
  std::string key_;
};

}  // namespace fairlane::detail
