#include <fairlane/puller.hpp>

#include <algorithm>

#include "client/src/base/time.hpp"
#include "client/src/protocol/request.hpp"
#include "client/src/unary/admin_codec.hpp"
#include "client/src/unary/unary_client.hpp"

namespace fairlane {

using namespace detail;

namespace {

void add_tag_ranges(const std::vector<std::uint64_t>& tags,
                    google::protobuf::RepeatedPtrField<v1::TagRange>& ranges) {
  v1::TagRange* last = nullptr;
  for (const std::uint64_t tag : tags) {
    if (last == nullptr || last->first() + last->count() != tag) {
      last = ranges.Add();
      last->set_first(tag);
    }
    last->set_count(last->count() + 1);
  }
}

// Moves as many ranges as one request may hold out of `rest`, in the order in which the broker applies them.
v1::SettleRequest take_part(v1::SettleRequest& rest) {
  v1::SettleRequest part;
  part.set_queue(rest.queue());
  part.set_receipt(rest.receipt());
  int room = max_ranges_per_request;
  const auto move_some = [&](auto& from, auto& to) {
    const int count = std::min(room, from.size());
    to.Add(from.begin(), from.begin() + count);
    from.DeleteSubrange(0, count);
    room -= count;
  };
  move_some(*rest.mutable_acks(), *part.mutable_acks());
  move_some(*rest.mutable_nacks(), *part.mutable_nacks());
  move_some(*rest.mutable_extensions(), *part.mutable_extensions());
  return part;
}

}  // namespace

class Puller::Impl {
 public:
  Impl(ConnectionOptions connection, std::string name)
      : rpc(std::move(connection), "Broker", name), queue(std::move(name)) {}

  UnaryClient rpc;
  const std::string queue;
};

Puller::Puller(ConnectionOptions connection, std::string queue)
    : impl_(std::make_unique<Impl>(std::move(connection), std::move(queue))) {}

Puller::~Puller() = default;

Result<Pulled> Puller::pull(const PullOptions& options) {
  RequestEncoder encoder;
  v1::PullRequest request;
  request.set_queue(encoder.text("the queue name", impl_->queue));
  request.set_group(encoder.text("the group name", options.group));
  request.set_max_messages(options.max_messages);
  encode_duration(options.wait, *request.mutable_wait());
  if (!encoder.status().ok()) return encoder.status();

  const auto shorten_wait = [&, end = after(Clock::now(), options.wait)] {
    const auto left = std::max(end - Clock::now(), Duration::zero());
    encode_duration(std::chrono::ceil<std::chrono::milliseconds>(left), *request.mutable_wait());
  };
  v1::PullResponse response;
  // The messages of an answer that was lost come again after the ack timeout.
  Status status =
      impl_->rpc.call({"Pull", UnaryClient::Retry::safe, options.wait, shorten_wait}, request, response);
  if (!status.ok()) return status;
  return Pulled{take_messages(*response.mutable_deliveries()), response.receipt()};
}

Result<Settled> Puller::settle(const std::string& receipt, const Settlement& settlement) {
  RequestEncoder encoder;
  v1::SettleRequest request;
  request.set_queue(encoder.text("the queue name", impl_->queue));
  request.set_receipt(encoder.text("the receipt", receipt));
  add_tag_ranges(settlement.acks, *request.mutable_acks());
  add_tag_ranges(settlement.extensions, *request.mutable_extensions());
  for (const Settlement::Nack& nack : settlement.nacks) {
    v1::Nack& out = *request.add_nacks();
    out.mutable_tags()->set_first(nack.tag);
    out.mutable_tags()->set_count(1);
    out.set_reason(encoder.text("the reason", nack.reason));
    if (nack.retry_after) encode_duration(*nack.retry_after, *out.mutable_retry_after());
  }
  if (!encoder.status().ok()) return encoder.status();

  Settled settled;
  do {
    v1::SettleResponse response;
    Status status = impl_->rpc.call({"Settle"}, take_part(request), response);
    if (!status.ok()) return status;
    settled = {settled.acked_messages + response.acked_messages(), response.held_messages()};
  } while (request.acks_size() + request.nacks_size() + request.extensions_size() > 0);
  return settled;
}

}  // namespace fairlane
