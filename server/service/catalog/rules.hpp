// How queues are created, changed and deleted, on a single broker and in a cluster alike. A queue that a
// client creates counts against that client's limits.
#pragma once

#include <string>

#include "server/service/catalog/catalog.hpp"

namespace fairlane::service {

// It succeeds too if the queue exists with an equal config.
Outcome create(CatalogChange& change, const QueuePatch& patch, const std::string& client);
// For publishing and consuming, which create a queue unless that is switched off.
Outcome create_if_missing(CatalogChange& change, const std::string& name, const std::string& client);
Outcome update(CatalogChange& change, const QueuePatch& patch, const std::string& client);
Outcome remove(CatalogChange& change, const std::string& name, const Visible& visible);

// Whether creating the queue again would find it as it is wanted.
bool is_unchanged_by(const config::Settings& settings, const QueueConfig& existing, const QueuePatch& patch);

}  // namespace fairlane::service
