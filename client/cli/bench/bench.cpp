#include "client/cli/bench/bench.hpp"

#include <fmt/core.h>

#include "client/cli/base/names.hpp"
#include "client/cli/base/signal_watcher.hpp"
#include "client/cli/format/progress.hpp"
#include "common/units.hpp"

namespace fairlane::cli {

Exit bench(const Globals& globals, const Load& load) {
  SignalWatcher::block_signals();
  const SignalWatcher watcher([](const SignalWatcher&) {});
  Progress progress("published and acked");
  const Result<LoadResult> result =
      run_load(progress.watching(globals.connection), load, [&](std::uint64_t handled) {
        progress.show(handled);
        return watcher.signal() == 0;
      });
  progress.clear();
  if (result.status().code() == Code::cancelled)
    return fail(exit_for_signal(watcher.signal()), "interrupted");
  if (!result.ok()) return report(result.status());

  const double rate = result->messages_per_second();
  const double byte_rate = rate * static_cast<double>(load.message_bytes);
  const std::string_view storage = name_in(storage_names, load.storage);
  if (globals.json) {
    return print(fmt::format(R"({{"messages_per_second":{:.0f},"bytes_per_second":{:.0f},"messages":{},)"
                             R"("seconds":{:.6f},"size":{},"sources":{},"storage":"{}"}})"
                             "\n",
                             rate, byte_rate, result->messages, result->elapsed.count(), load.message_bytes,
                             load.sources, storage));
  }
  return print(fmt::format(
      "{} messages/s, {}/s\n{} messages of {} from {} source(s) through a {} queue in {:.2f} s, from publish "
      "to "
      "ack; count and order checked\n",
      with_commas(static_cast<std::uint64_t>(rate)), format_size(static_cast<std::uint64_t>(byte_rate)),
      with_commas(result->messages), format_size(load.message_bytes), with_commas(load.sources), storage,
      result->elapsed.count()));
}

}  // namespace fairlane::cli
