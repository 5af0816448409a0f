#include "client/src/nacked_sources.hpp"

namespace fairlane::detail {
namespace {

std::uint64_t id_of(const Delivery& delivery, Tag tag) {
  return delivery.first_id + (tag - delivery.tags.first);
}

}  // namespace

void NackedSources::nacked(const Delivery& delivery, Tag tag) {
  const std::string& key = key_of(delivery);
  bars_.emplace(key, Bar{tag, id_of(delivery, tag)});
  keys_.emplace(tag, key);
}

void NackedSources::revoked(TagRange tags) {
  for (auto key = keys_.lower_bound(tags.first); key != keys_.end() && key->first < tags.end();
       key = keys_.lower_bound(tags.first)) {
    lift(bars_.find(key->second));
  }
}

bool NackedSources::bars(const Delivery& delivery, Tag tag, bool is_revoked, Time now) {
  const auto found = bars_.find(key_of(delivery));
  if (found == bars_.end()) return false;
  Bar& bar = found->second;
  if (is_revoked || id_of(delivery, tag) <= bar.nacked_id) {
    lift(found);
    return false;
  }
  if (bar.first_skipped == 0) {
    bar.first_skipped = tag;
    keys_.emplace(tag, found->first);
    skipped_at_.emplace(tag, now);
  }
  return true;
}

std::optional<Time> NackedSources::doubt_since() const {
  if (skipped_at_.empty()) return std::nullopt;
  return skipped_at_.begin()->second;
}

// A client's name has no control character, so the key is unambiguous.
const std::string& NackedSources::key_of(const Delivery& delivery) {
  return key_.assign(delivery.client).append(1, '\n').append(delivery.source);
}

void NackedSources::lift(Bars::iterator bar) {
  keys_.erase(bar->second.nacked);
  keys_.erase(bar->second.first_skipped);
  skipped_at_.erase(bar->second.first_skipped);
  bars_.erase(bar);
}

}  // namespace fairlane::detail
