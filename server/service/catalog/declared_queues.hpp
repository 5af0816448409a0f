// The queues of the config file. A refusal from here names the place in the file.
#pragma once

#include <vector>

#include "server/service/catalog/catalog.hpp"

namespace fairlane::service {

// The declarations in the order in which to apply them, or the first one that makes no sense. Those of
// damaged queues are left out.
Result<std::vector<const config::DeclaredQueue*>> plan_declared_queues(const CatalogChange& change);
// Creates the queue, or changes it to match.
Outcome declare(CatalogChange& change, const config::DeclaredQueue& declared);

// Does both for all, and waits until that is stored. If any declaration makes no sense, it changes nothing.
Outcome declare_queues(Catalog& catalog);
// The mistake that it would find if there were no queues yet.
Outcome check_declared_queues(const config::Settings& settings);

}  // namespace fairlane::service
