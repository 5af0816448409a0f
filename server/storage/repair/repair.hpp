#pragma once

#include <string>

#include "server/storage/repair/integrity_report.hpp"

namespace fairlane::storage {

// Makes a damaged queue sound, with all that the report found intact. It first copies the files that it will
// replace, and `report_text`, into a new folder, whose path it returns. If it is interrupted, it can be run
// again.
//
// `defaults` stands in for a definition that is lost.
std::string repair(DataDirectory& directory, const IntegrityReport& report, model::QueueConfig defaults,
                   const std::string& report_text);

// Makes the queue anew, empty, with the definition that the catalog has of it or else with `defaults`.
void replace_missing_folder(DataDirectory& directory, model::QueueConfig defaults);

}  // namespace fairlane::storage
