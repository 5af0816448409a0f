#include "server/routing/client_request.hpp"

#include "server/wire/broker_fields.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::routing {
namespace {

// Protobuf accepts a few encodings at which our reader stops. Those would hide the fields that a broker
// appends.
bool can_pass_unchanged(const model::Rope& request) {
  model::Joined joined;
  model::RopeReader reader(request, joined);
  for (model::RopeReader::Field field; reader.next(field);) {
    if (field.key >> 3 >= frontend::first_broker_field) return false;
  }
  return !reader.failed();
}

}  // namespace

frontend::Decoded<model::Frame> without_broker_fields(const model::Rope& request,
                                                      const model::Frame::Owner& owner) {
  if (can_pass_unchanged(request)) {
    model::Frame frame;
    frame.append(request, owner);
    return frame;
  }
  v1::ConsumeRequest parsed;
  if (auto refusal = frontend::parse(model::Joined().of(request), parsed)) return *refusal;
  parsed.DiscardUnknownFields();
  return model::Frame(parsed.SerializeAsString());
}

}  // namespace fairlane::routing
