#include <fairlane/consumer.hpp>

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <system_error>

#include "client/cli/base/commands.hpp"
#include "client/cli/base/queue_creation_notice.hpp"
#include "client/cli/base/signal_watcher.hpp"
#include "client/cli/work/job_runner.hpp"
#include "common/text.hpp"

namespace fairlane::cli {
namespace {

Exit cannot_start(const WorkOptions& options, int error) {
  const bool is_mistake = error == ENOENT || error == EACCES || error == ENOEXEC || error == ENOTDIR;
  return fail(is_mistake ? Exit::invalid : Exit::failed,
              fmt::format("cannot start {}: {}{}; no message is charged for it",
                          quote(options.command.front(), 400), std::generic_category().message(error),
                          error == ENOEXEC ? " (a script needs a #! line)" : ""));
}

}  // namespace

Exit work(const Globals& globals, const WorkOptions& options) {
  if (options.command.empty())
    return fail(Exit::invalid, "name the command after --, as in `fairlane work QUEUE -- COMMAND`");
  JobRunner runner(options.command);
  if (const int error = runner.check(); error != 0) return cannot_start(options, error);
  SignalWatcher::block_signals();
  QueueCreationNotice missing(globals.connection, options.queue);
  const std::uint64_t count = options.count.value_or(UINT64_MAX);
  std::atomic<std::uint64_t> started = 0;
  std::atomic<std::uint32_t> running = 0;
  std::atomic<int> start_error = 0;
  std::atomic<bool> aborting = false;

  // A message that is neither nacked nor counted here goes back uncharged, and stops the consumer.
  static thread_local std::size_t succeeded = 0;
  const ConsumerOptions consumer_options{
      .group = options.group,
      // A process takes longer to start than a message to arrive, so nothing is prefetched.
      .max_in_flight = static_cast<std::uint32_t>(std::min<std::uint64_t>(options.workers, count)),
      .max_buffer_bytes = SIZE_MAX,
      .on_subscribed =
          [&] {
            missing.print_if_created();
            if (!aborting) runner.allow();
          },
      .on_exception = [](const Message&, const std::exception_ptr& error) { std::rethrow_exception(error); },
      .commit = [](std::size_t) { return std::exchange(succeeded, 0); },
      .name = fmt::format("work-{}", getpid()),
      .threads = options.workers,
      .max_extension = std::chrono::milliseconds::max(),
      // Their messages go to other workers, so going on would run a source in two places.
      .on_unsubscribed = [&] { runner.end_all(); }};
  Consumer consumer(globals.connection, options.queue, consumer_options);

  const auto handler = [&](Message& message) {
    const std::uint64_t number = ++started;
    if (number >= count) consumer.stop();
    if (number > count) return;
    ++running;
    const JobRunner::Outcome outcome = runner.run(message);
    --running;
    if (outcome.error != 0) {
      start_error = outcome.error;
      consumer.stop();
    } else if (outcome.failure.empty()) {
      ++succeeded;
    } else if (!aborting) {
      const std::string job = fmt::format("message {} of source {}", message.id(), quote(message.source()));
      print_notice(outcome.ended
                       ? "the command for " + job + " was ended, as the worker has lost its subscription"
                       : fmt::format("{} failed on attempt {}: {}", job, message.attempt(), outcome.failure));
      message.nack(std::nullopt, outcome.failure);
    }
  };

  Status status;
  int signal = 0;
  {
    bool stopping = false;
    const SignalWatcher watcher([&](const SignalWatcher& self) {
      if (self.signal() == 0) return;
      if (!std::exchange(stopping, true)) {
        consumer.stop();
        if (const std::uint32_t jobs = running; jobs > 0) {
          print_notice(fmt::format("waiting for {} running command(s); signal again to end them", jobs));
        }
      }
      if (!self.signalled_again()) return;
      aborting = true;
      runner.end_all();
    });
    status = consumer.run(handler);
    signal = watcher.signal();
  }
  if (!status.ok()) return report(status);
  if (start_error != 0) return cannot_start(options, start_error);
  if (!aborting) return Exit::ok;
  return fail(exit_for_signal(signal), "interrupted: the messages of unfinished commands stay in the queue");
}

}  // namespace fairlane::cli
