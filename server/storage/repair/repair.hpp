#pragma once

#include <string>

#include "server/storage/repair/integrity_report.hpp"

namespace fairlane::storage {

// Repairs a damaged queue, keeping everything that `report` found intact. It first saves the files that it
// will replace, and `report_text`, in a new folder whose path it returns. An interrupted repair can be run
// again.
//
// `defaults` is used if the definition is lost.
std::string repair(DataDirectory& directory, const IntegrityReport& report, model::QueueConfig defaults,
                   const std::string& report_text);

// Creates the queue again, empty, with its definition from the catalog or else with `defaults`.
void replace_missing_folder(DataDirectory& directory, model::QueueConfig defaults);

}  // namespace fairlane::storage
