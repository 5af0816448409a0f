#pragma once

#include "server/core/base/types.hpp"
#include "server/core/dispatch/backlog.hpp"
#include "server/model/stats.hpp"

namespace fairlane::core {

// Fills in the publishers, and each group's clients and fairness index. `stats` has its groups already.
void report_clients(const Clients& clients, const Backlog& backlog, const Now& now, QueueStats& stats);

}  // namespace fairlane::core
