#include "server/storage/repair/check.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"
#include "server/storage/repair/repair.hpp"

namespace fairlane::storage {
namespace {

std::string describe(const std::string& name, const IntegrityReport& found) {
  std::uint64_t unacked = 0;
  for (const core::Span& span : found.state.unacked()) unacked += span.count;
  std::string text = fmt::format("queue {}: {}, {} unacked message(s) intact\n", quote(name, name.size()),
                                 found.sound() ? "sound" : "DAMAGED", unacked);
  for (const std::string& line : found.damage) text += fmt::format("  damage: {}\n", line);
  for (const std::string& line : found.losses) text += fmt::format("  {}\n", line);
  if (!found.sound() && found.losses.empty()) text += "  no unacked message is lost\n";
  for (const std::string& line : found.notes) text += fmt::format("  note: {}\n", line);
  return text;
}

// One queue that cannot be read does not keep the others from their turn.
Verdict for_each_queue(DataDirectory& directory, const Print& print,
                       const std::function<Verdict(const std::string&)>& examine) {
  Verdict worst = Verdict::sound;
  for (const std::string& name : directory.queue_names()) {
    try {
      worst = std::max(worst, examine(name));
    } catch (const Error& error) {
      print(fmt::format("queue {}: UNKNOWN, {}\n", quote(name, name.size()), error.what()));
      worst = Verdict::unknown;
    }
  }
  return worst;
}

}  // namespace

Verdict check_queues(DataDirectory& directory, const Print& print) {
  return for_each_queue(directory, print, [&](const std::string& name) {
    const IntegrityReport found = survey(directory, name);
    print(describe(name, found));
    return found.sound() ? Verdict::sound : Verdict::damaged;
  });
}

Verdict repair_queues(DataDirectory& directory, const model::QueueConfig& defaults, const Print& print) {
  return for_each_queue(directory, print, [&](const std::string& name) {
    const IntegrityReport found = survey(directory, name);
    const std::string report = describe(name, found);
    print(report);
    if (found.sound()) return Verdict::sound;

    model::QueueConfig config = defaults;
    config.name = name;
    if (found.folder_missing) {
      replace_missing_folder(directory, std::move(config));
      print("  repaired; the queue is empty\n");
      return Verdict::sound;
    }
    const std::string kept = repair(directory, found, std::move(config), report);
    const bool sound = survey(directory, name).sound();
    print(fmt::format("  {}; the originals are in {}\n", sound ? "repaired" : "STILL DAMAGED",
                      printable(kept)));
    return sound ? Verdict::sound : Verdict::damaged;
  });
}

}  // namespace fairlane::storage
