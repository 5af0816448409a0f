#include "server/storage/repair/check.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/storage/repair/repair.hpp"

namespace fairlane::storage {
namespace {

std::string describe(const std::string& name, const IntegrityReport& report) {
  std::uint64_t unacked = 0;
  for (const core::Span& span : report.state.unacked()) unacked += span.count;
  std::string text = fmt::format("queue {}: {}, {} unacked message(s) intact\n", quote(name, name.size()),
                                 report.sound() ? "sound" : "DAMAGED", unacked);
  for (const std::string& line : report.damage) text += fmt::format("  damage: {}\n", line);
  for (const std::string& line : report.losses) text += fmt::format("  {}\n", line);
  if (!report.sound() && report.losses.empty()) text += "  no unacked message is lost\n";
  for (const std::string& line : report.notes) text += fmt::format("  note: {}\n", line);
  return text;
}

// Returns the worst result. A queue that cannot be read does not keep the others from being examined.
CheckResult for_each_queue(DataDirectory& directory, const Print& print,
                           const std::function<CheckResult(const std::string&)>& examine) {
  CheckResult worst = CheckResult::sound;
  for (const std::string& name : directory.queue_names()) {
    try {
      worst = std::max(worst, examine(name));
    } catch (const Error& error) {
      print(fmt::format("queue {}: UNKNOWN, {}\n", quote(name, name.size()), error.what()));
      worst = CheckResult::unknown;
    }
  }
  return worst;
}

}  // namespace

CheckResult check_queues(DataDirectory& directory, const Print& print) {
  return for_each_queue(directory, print, [&](const std::string& name) {
    const IntegrityReport report = check_integrity(directory, name);
    print(describe(name, report));
    return report.sound() ? CheckResult::sound : CheckResult::damaged;
  });
}

CheckResult repair_queues(DataDirectory& directory, const model::QueueConfig& defaults, const Print& print) {
  return for_each_queue(directory, print, [&](const std::string& name) {
    const IntegrityReport report = check_integrity(directory, name);
    const std::string report_text = describe(name, report);
    print(report_text);
    if (report.sound()) return CheckResult::sound;

    model::QueueConfig config = defaults;
    config.name = name;
    if (report.folder_missing) {
      replace_missing_folder(directory, std::move(config));
      print("  repaired; the queue is empty\n");
      return CheckResult::sound;
    }
    const std::string kept = repair(directory, report, std::move(config), report_text);
    const bool sound = check_integrity(directory, name).sound();
    print(fmt::format("  {}; the originals are in {}\n", sound ? "repaired" : "STILL DAMAGED",
                      printable(kept)));
    return sound ? CheckResult::sound : CheckResult::damaged;
  });
}

}  // namespace fairlane::storage
