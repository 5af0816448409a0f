#pragma once

#include <algorithm>
#include <optional>

#include "client/src/base/time.hpp"
#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

// Measures one stream's round trip from its own traffic: a tag beyond the earlier credit can only arrive
// after the broker has read the request that granted more. An empty queue or a busy handler makes a sample
// too long and nothing makes it too short, so the least one counts.
class RoundTrip {
 public:
  Duration estimate() const { return least_.value_or(Duration::zero()); }

  void sample(Duration elapsed) { least_ = std::min(least_.value_or(elapsed), elapsed); }

  // A request has left that lets the broker issue the tags below `end`.
  void granted(Tag end, Time now) {
    if (end <= credit_end_) return;
    if (!probe_ && credit_end_ != 0) probe_ = Probe{credit_end_, now};
    credit_end_ = end;
  }

  // The tags below `end` have arrived.
  void received(Tag end, Time now) {
    if (!probe_ || end <= probe_->earlier_credit_end) return;
    sample(now - probe_->sent_at);
    probe_.reset();
  }

  // A revocation frees credit without a request, which would make samples too short.
  void stop_sampling() {
    credit_end_ = UINT64_MAX;
    probe_.reset();
  }

 private:
  struct Probe {
    Tag earlier_credit_end;
    Time sent_at;
  };

  std::optional<Duration> least_;
  std::optional<Probe> probe_;
  Tag credit_end_ = 0;
};

}  // namespace fairlane::detail
