#include "server/app/offline.hpp"

#include <cstdio>

#include <fmt/core.h>

#include "server/service/catalog/queue_configs.hpp"
#include "server/storage/repair/check.hpp"

namespace fairlane {

int run_offline(config::Action action, const config::Settings& settings) {
  const auto print = [](const std::string& lines) {
    std::fputs(lines.c_str(), stdout);
    std::fflush(stdout);
  };
  auto result = storage::CheckResult::unknown;
  try {
    const auto files = storage::real_file_system();
    storage::DataDirectory directory(*files,
                                     {settings.data_dir, settings.segment_bytes, settings.max_producers,
                                      [&](const std::string& line) { print("note: " + line + "\n"); }},
                                     storage::DataDirectory::Use::examine);
    result = action == config::Action::repair
                 ? storage::repair_queues(directory, service::default_config(settings, ""), print)
                 : storage::check_queues(directory, print);
  } catch (const storage::Error& error) {
    fmt::print(stderr, "fairlaned: {}\n", error.what());
  }
  if (result == storage::CheckResult::sound) print("every queue is sound\n");
  if (result == storage::CheckResult::damaged && action == config::Action::check)
    print("`fairlaned repair` makes the damaged queues sound, and keeps the originals\n");
  return static_cast<int>(result);
}

}  // namespace fairlane
