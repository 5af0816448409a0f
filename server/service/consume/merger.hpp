#pragma once

#include <functional>
#include <vector>

#include <absl/container/btree_map.h>

#include "server/model/consuming.hpp"
#include "server/service/consume/window.hpp"

namespace fairlane::service {

// Makes one subscription out of a subscription to each partition: it gives the consumer tags of its own, and
// divides its window. It knows no thread and no wire.
class Merger {
 public:
  struct Options {
    std::uint32_t partitions = 1;
    std::uint32_t max_in_flight = 1;
    // Whether partitions revoke each tag that is nacked.
    bool revokes_nacked = false;
    std::uint32_t max_tag_ranges = UINT32_MAX;
  };

  explicit Merger(const Options& options);

  // Fills in the window of a subscription to that partition.
  void open(std::uint32_t partition, Subscription& subscription);
  // Only for one that never subscribed.
  void close(std::uint32_t partition) { window_.close(partition); }

  // A request of the consumer. One that is refused changes nothing.
  Outcome settle(const Settlement& settlement);
  // Gives a partition's delivery the consumer's tags and ids. False if the consumer has released it already.
  bool translate(std::uint32_t partition, Delivery& delivery);
  // Calls tell(notice) for what the consumer is to hear of it. Subscribed and Stopped are left to the caller.
  void translate(std::uint32_t partition, const Notice& notice,
                 const std::function<void(const Notice&)>& tell);
  // After any of those: calls send(partition, settlement) for what the partitions have to be told.
  void flush(const std::function<void(std::uint32_t, Settlement)>& send);

  Tag next_tag() const { return next_tag_; }
  std::vector<TagRange> held() const;
  // Whether all that the consumer holds is one range of that partition.
  bool holds_only_one_range_of(std::uint32_t partition) const {
    return held_.size() == 1 && held_.begin()->second.partition == partition;
  }

 private:
  // Tags that the consumer holds.
  struct Held {
    std::uint32_t partition = 0;
    Tag inner;
    std::uint64_t count = 0;
  };

  struct Side {
    // By the partition's first tag: the consumer's first tag, and how many.
    absl::btree_map<Tag, TagRange> held;
    absl::btree_map<Tag, TagRange> nacked;
    // The latest ones. A revocation may cross an ack, and the consumer must then learn that its ack is lost.
    absl::btree_map<Tag, TagRange> acked;
    Settlement unsent;
    // Zero after a release, which pauses the partition until it is told again.
    std::uint32_t told_window = 0;
    // The releases that it has yet to answer. What it delivers until then is taken back by them.
    std::uint32_t open_releases = 0;
    bool subscribed = false;
    // It has a suspect message, which the consumer must hold alone.
    bool isolating = false;
  };

  // Calls visit(held, the consumer's first tag) for the parts of `tags` that are held, which it removes.
  template <class Visit>
  void take_held(TagRange tags, Visit visit);
  void extend(TagRange tags);
  void release_all_except(const std::vector<TagRange>& kept);
  static void release(Side& side, const std::vector<TagRange>& given_back);
  void resize_window();
  std::uint32_t window_to_tell() const;
  void subscribed(std::uint32_t partition);
  void revoke(std::uint32_t partition, TagRange inner, const std::function<void(const Notice&)>& tell);
  Tag issue(std::uint32_t partition, TagRange inner);

  const Options options_;
  // As the consumer has set it.
  std::uint32_t max_in_flight_;
  bool paused_ = false;
  Window window_;
  std::vector<Side> sides_;
  // By the consumer's first tag.
  absl::btree_map<Tag, Held> held_;
  Tag next_tag_{1};
};

}  // namespace fairlane::service
