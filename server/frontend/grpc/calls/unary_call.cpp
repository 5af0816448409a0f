#include "server/frontend/grpc/calls/unary_call.hpp"

namespace fairlane::frontend {

void UnaryCall::handle(const Rope& request, const Frame::Owner& owner) {
  {
    const Lock held = lock();
    serving_ = true;
  }
  handler_(*this, request, owner);
}

void UnaryCall::reply(Frame response) {
  Lock held = lock();
  if (ending(held)) return;
  response_ = std::move(response);
  end(held, std::nullopt);
  pump(std::move(held));
}

void UnaryCall::reject(Refusal refusal) {
  Lock held = lock();
  end(held, std::move(refusal));
  pump(std::move(held));
}

void UnaryCall::handle_end_of_requests() {
  end(lock(), Refusal{Reason::malformed_request, "the call has no request"});
}

// Once a call is being served, the answer decides its outcome. Only a pull may wait for minutes.
void UnaryCall::handle_shutdown() {
  const Lock held = lock();
  if (!serving_ || purpose() == Purpose::consume) end(held, shutting_down());
}

}  // namespace fairlane::frontend
