#include "client/src/dispatch/inbox.hpp"

#include <algorithm>

namespace fairlane::detail {

void Inbox::add(Response response) {
  nacked_sources_.revoked(response.revoked);
  for (const TagRange tags : response.revoked) {
    if (tags.end() <= tag_) continue;
    Tag& end = revoked_[tags.first];
    end = std::max(end, tags.end());
    check_from_ = std::min(check_from_, tags.first);
  }
  if (response.messages == 0) return;
  messages_ += response.messages;
  bytes_ += response.bytes.view.size();
  responses_.push_back(std::move(response));
}

bool Inbox::seek() {
  for (; tag_ != end_tag_ || enter_delivery(); take_encoded()) {
    if (tag_ < check_from_) return true;
    while (!revoked_.empty() && revoked_.begin()->second <= tag_) revoked_.erase(revoked_.begin());
    const Tag first_revoked = revoked_.empty() ? no_tag : revoked_.begin()->first;
    if (tag_ >= first_revoked) continue;
    if (!nacked_sources_.is_blocked(delivery())) {
      check_from_ = first_revoked;
      return true;
    }
    nacked_sources_.skipped(delivery(), tag_);
  }
  return false;
}

void Inbox::block_source() {
  nacked_sources_.nacked(delivery(), tag_ - 1);
  check_from_ = 0;
}

bool Inbox::enter_delivery() {
  if (!responses_.empty() && entered_ == responses_.front().deliveries.size()) {
    bytes_ -= responses_.front().bytes.view.size();
    responses_.pop_front();
    entered_ = 0;
  }
  if (responses_.empty()) return false;
  ++entered_;
  const Delivery& next = delivery();
  if (next.tags.first != tag_ || nacked_sources_.is_blocked(next)) check_from_ = 0;
  reader_ = wire::Reader(next.encoded_messages);
  tag_ = next.tags.first;
  end_tag_ = next.tags.end();
  HandlerInvoker::describe(message_, next, next.first_id - 1);
  return true;
}

}  // namespace fairlane::detail
