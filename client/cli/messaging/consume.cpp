#include <fairlane/consumer.hpp>

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <system_error>

#include "client/cli/base/commands.hpp"
#include "client/cli/base/queue_creation_notice.hpp"
#include "client/cli/base/signal_watcher.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/progress.hpp"
#include "client/cli/messaging/line_writer.hpp"
#include "common/text.hpp"

namespace fairlane::cli {
namespace {

// How long a slow reader gets to take its last lines after a signal.
constexpr std::chrono::milliseconds reader_grace{500};

}  // namespace

Exit consume(const Globals& globals, const ConsumeOptions& options) {
  SignalWatcher::block_signals();
  const bool to_terminal = isatty(STDOUT_FILENO) != 0;
  std::uint64_t wanted = options.count.value_or(UINT64_MAX);
  std::atomic<std::uint64_t> committed = 0;
  LineWriter output(STDOUT_FILENO, options.count.has_value());
  QueueCreationNotice missing(globals.connection, options.queue);
  Progress progress("consumed");

  ConsumerOptions consumer_options{.group = options.group, .name = "consume-" + std::to_string(getpid())};
  // A line that is on its way to a slow reader would otherwise time out and be written twice.
  consumer_options.max_extension = std::chrono::milliseconds::max();
  consumer_options.max_in_flight =
      static_cast<std::uint32_t>(std::min<std::uint64_t>(consumer_options.max_in_flight, wanted));
  consumer_options.on_subscribed = [&] { missing.print_if_created(); };
  consumer_options.on_lost_ack = [&](const Status& why) {
    progress.clear();
    print_notice(why.message());
  };
  consumer_options.commit = [&](std::size_t) {
    const std::size_t lines = output.commit();
    committed += lines;
    return lines;
  };
  // A failure here is this process's own, and must not be charged to the message.
  consumer_options.on_exception = [](const Message&, const std::exception_ptr& error) {
    std::rethrow_exception(error);
  };
  Consumer consumer(progress.watching(globals.connection), options.queue, consumer_options);

  Status status;
  {
    // A pipeline's last command probably prints to the terminal too.
    const bool show_progress = !to_terminal && !output.is_pipe();
    const SignalWatcher watcher([&](const SignalWatcher& self) {
      if (self.signal() != 0 || output.reader_left()) consumer.stop();
      if (self.signalled_for(reader_grace)) output.interrupt();
      if (show_progress) progress.show(committed);
    });
    status = consumer.run([&](const Message& message) {
      if (globals.json) {
        append_json(output.text(), message);
      } else if (to_terminal) {
        output.text() += printable(message.payload());
      } else {
        output.text() += message.payload();
      }
      output.end_line();
      if (--wanted == 0) consumer.stop();
    });
  }
  progress.clear();
  if (output.error() == 0) return report(status);
  return fail(Exit::failed, "cannot write the output: " + std::generic_category().message(output.error()) +
                                "; the messages not written stay in the queue");
}

}  // namespace fairlane::cli
