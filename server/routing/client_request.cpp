#include "server/routing/client_request.hpp"

#include "server/transport/lending.hpp"
#include "server/transport/protobuf.hpp"

namespace fairlane::routing {
namespace {

// Protobuf accepts a few encodings at which our reader stops. Those would hide the fields that a broker
// appends.
bool can_pass_unchanged(const transport::Rope& request) {
  transport::Joined joined;
  transport::RopeReader reader(request, joined);
  for (transport::RopeReader::Field field; reader.next(field);) {
    if (field.key >> 3 >= transport::first_broker_field) return false;
  }
  return !reader.failed();
}

}  // namespace

transport::Decoded<transport::Frame> without_broker_fields(const transport::Rope& request,
                                                           const transport::Frame::Owner& owner) {
  if (can_pass_unchanged(request)) {
    transport::Frame frame;
    frame.append(request, owner);
    return frame;
  }
  v1::ConsumeRequest parsed;
  if (auto refusal = transport::parse(transport::Joined().of(request), parsed)) return *refusal;
  parsed.DiscardUnknownFields();
  return transport::Frame(parsed.SerializeAsString());
}

}  // namespace fairlane::routing
