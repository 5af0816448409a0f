#pragma once

#include <fairlane/consumer.hpp>

#include <atomic>
#include <functional>

#include "client/src/consumer/subscription.hpp"
#include "client/src/dispatch/pool.hpp"
#include "client/src/prefetch/pool_window.hpp"

namespace fairlane::detail {

// Passes a subscription's messages to a pool, and their outcomes back. Returns when the call has ended, or is
// to be closed because the pool has stopped or needs another depth. True when the pool has stopped.
bool serve_pool(Subscription& subscription, Pool& pool, PoolWindow& window, const ConsumerOptions& options,
                std::atomic<bool>& extension_wanted, const std::function<void()>& report_late_acks);

}  // namespace fairlane::detail
