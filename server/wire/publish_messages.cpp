#include "server/wire/publish_messages.hpp"

#include <algorithm>
#include <array>

#include "common/fields.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {

using Response = v1::PublishResponse;

Frame encode(const PublishTotals& totals) {
  std::array<char, 4 * (1 + max_varint_size)> buffer{};
  char* out = put_varint_field(buffer.data(), Response::kConfirmedRequestsFieldNumber, totals.requests);
  out = put_varint_field(out, Response::kStoredMessagesFieldNumber, totals.messages);
  if (totals.duplicates != 0)
    out = put_varint_field(out, Response::kDuplicateMessagesFieldNumber, totals.duplicates);
  if (totals.partly_stored != 0)
    out = put_varint_field(out, Response::kPartlyStoredMessagesFieldNumber, totals.partly_stored);
  return Frame(std::string(buffer.data(), out));
}

PublishTotals decode_totals(std::string_view response) {
  const Fields fields(response);
  return {fields.number(Response::kConfirmedRequestsFieldNumber),
          fields.number(Response::kStoredMessagesFieldNumber),
          fields.number(Response::kDuplicateMessagesFieldNumber),
          fields.number(Response::kPartlyStoredMessagesFieldNumber)};
}

// Neighbours that can be one batch become one, so the result has no more batches than the client sent.
Frame encode(const PublishRequestRef& request, std::span<const PublishRequest::Batch> batches) {
  Frame frame;
  if (batches.size() == request->batches.size() && request->encoded.size() != 0) {
    frame.append(request->encoded, request->owner);
    return frame;
  }
  std::string head;
  put(head, v1::PublishRequest::kQueueFieldNumber, request->queue);
  put(head, v1::PublishRequest::kProducerIdFieldNumber, request->producer_id);
  if (request->sequence != 0) put(head, v1::PublishRequest::kSequenceFieldNumber, request->sequence);
  frame.append(head);

  const Frame::Owner owner = request;
  for (auto first = batches.begin(); first != batches.end();) {
    const auto end = std::find_if(first, batches.end(), [&](const auto& next) {
      return next.source != first->source || next.delay != first->delay;
    });
    head.clear();
    put(head, v1::Batch::kSourceFieldNumber, first->source);
    if (first->delay != Duration::zero()) {
      google::protobuf::Duration delay;
      encode_duration(first->delay, delay);
      put(head, v1::Batch::kDelayFieldNumber, delay.SerializeAsString());
    }
    std::size_t length = head.size();
    for (auto next = first; next != end; ++next) length += request->ends_of(*next).back();
    std::array<char, 1 + max_varint_size> header{};
    frame.append(
        {header.data(), put_bytes_header(header.data(), v1::PublishRequest::kBatchesFieldNumber, length)});
    frame.append(head);
    for (; first != end; ++first) frame.append(request->messages_of(*first), owner);
  }
  return frame;
}

}  // namespace fairlane::wire
