#pragma once

#include <functional>
#include <memory>

#include "server/routing/loop.hpp"
#include "server/transport/call.hpp"

namespace fairlane::routing {

using CreateCall = std::function<std::shared_ptr<transport::Call>(std::unique_ptr<transport::Stream>)>;

// A leg to a call in this process, on the same transport thread. No byte is copied on the way.
LegRef open_pipe(LoopRef loop, CreateCall create);

}  // namespace fairlane::routing
