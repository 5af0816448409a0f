#pragma once

#include <functional>
#include <memory>

#include "server/frontend/grpc/calls/call.hpp"
#include "server/routing/loop.hpp"

namespace fairlane::routing {

using CreateCall = std::function<std::shared_ptr<frontend::Call>(std::unique_ptr<frontend::Stream>)>;

// A leg to a call in this process, on the same transport thread. No byte is copied on the way.
LegRef open_pipe(LoopRef loop, CreateCall create);

}  // namespace fairlane::routing
