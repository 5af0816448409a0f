#pragma once

#include <optional>
#include <string>
#include <vector>

#include <absl/container/btree_map.h>

#include "server/routing/leg.hpp"
#include "server/routing/window.hpp"

namespace fairlane::routing {

// Makes one Consume call out of a call to each partition. It knows no thread and no wire: requests and
// responses go in, and others come out.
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

  // What to append to the request that subscribes to a partition.
  std::string open(std::uint32_t partition);
  void subscribed(std::uint32_t partition);
  // Only for one that never subscribed.
  void close(std::uint32_t partition) { window_.close(partition); }

  // A request of the consumer. One that is refused changes nothing.
  Outcome settle(const model::Settlement& settlement);
  // For a consumer that may be lost: what to tell the partition first, so that it can charge a message that
  // the consumer held alone. It may be empty.
  std::string last_request(std::uint32_t partition) const;
  // The last response of a call that ends: all that the consumer still holds. It may be empty.
  Frame revoke_all() const;
  // Answers the release of the last request.
  Frame release_response() const;
  // A partition's response, as the consumer is to get it. It may be empty.
  Frame translate(std::uint32_t partition, Frame response);
  // After any of those: calls send(partition, request) for what the partitions have to be told.
  void flush(const std::function<void(std::uint32_t, std::string)>& send);

 private:
  // Tags that the consumer holds.
  struct Held {
    std::uint32_t partition = 0;
    model::Tag inner;
    std::uint64_t count = 0;
  };

  struct Side {
    // By the partition's first tag: the consumer's first tag, and how many.
    absl::btree_map<model::Tag, model::TagRange> held;
    absl::btree_map<model::Tag, model::TagRange> nacked;
    // The latest ones. A revocation may cross an ack, and the consumer must then learn that its ack is lost.
    absl::btree_map<model::Tag, model::TagRange> acked;
    model::Settlement unsent;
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
  void take_held(model::TagRange tags, Visit visit);
  void extend(model::TagRange tags);
  void release_all_except(const std::vector<model::TagRange>& kept);
  static void release(Side& side, const std::vector<model::TagRange>& given_back);
  void resize_window();
  std::uint32_t window_to_tell() const;
  void revoke(std::uint32_t partition, model::TagRange inner, Frame& response);
  model::Tag issue(std::uint32_t partition, model::TagRange inner);

  const Options options_;
  // As the consumer has set it.
  std::uint32_t max_in_flight_;
  bool paused_ = false;
  Window window_;
  std::vector<Side> sides_;
  // By the consumer's first tag.
  absl::btree_map<model::Tag, Held> held_;
  model::Tag next_tag_{1};
};

}  // namespace fairlane::routing
