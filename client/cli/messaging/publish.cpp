#include <fairlane/producer.hpp>

#include <fcntl.h>
#include <fmt/core.h>
#include <poll.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#include "client/cli/base/commands.hpp"
#include "client/cli/base/signal_watcher.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/progress.hpp"
#include "client/cli/messaging/lines.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace fairlane::cli {
namespace {

using namespace std::chrono_literals;

// Far above any broker's limit; it keeps input without newlines from filling the memory.
constexpr std::size_t max_line_bytes = std::size_t{256} << 20;
// How long confirmations are awaited after a signal.
constexpr auto signal_grace = 2s;

// How long input that may be UTF-16 is held back for the bytes that would tell.
constexpr std::chrono::milliseconds encoding_wait = 250ms;

// Moves lines from a file to a producer.
class LinePublisher {
 public:
  LinePublisher(const PublishOptions& options, int input, Producer& producer, const SignalWatcher& watcher)
      : input_(input),
        name_(options.file == "-" ? "standard input" : quote(options.file, 400)),
        check_encoding_(!options.binary),
        delay_(options.delay),
        producer_(producer),
        watcher_(watcher) {
    for (const auto& header : options.headers) headers_.push_back({header.first, header.second});
  }

  // Returns what is wrong with the input. The producer keeps its own failure for flush().
  Status run() {
    while (wait_for_input()) {
      const std::span<char> space = buffer_.space();
      const ssize_t got = read(input_, space.data(), space.size());
      if (got < 0 && (errno == EINTR || errno == EAGAIN)) continue;
      if (got < 0)
        return {Code::unknown, "cannot read " + name_ + ": " + std::generic_category().message(errno)};
      buffer_.filled(static_cast<std::size_t>(got));

      if (const auto encoding =
              check_encoding_ && lines_ == 0 ? wide_encoding(buffer_.rest()) : std::nullopt) {
        return {
            Code::invalid_argument,
            fmt::format("{0} looks like {1} text, so nothing was published: convert it with `iconv -f {1} "
                        "-t UTF-8`, or pass --binary to cut it at every LF byte",
                        name_, *encoding)};
      }
      if (check_encoding_ && lines_ == 0 && got > 0 && needs_more_to_judge(buffer_.rest()) &&
          has_input_within(encoding_wait)) {
        continue;
      }
      while (const std::optional<std::string_view> line = buffer_.next()) {
        if (check_encoding_ && is_wide_line(*line)) return wide_line_error();
        if (!publish(*line)) return {};
      }
      if (buffer_.rest().size() > max_line_bytes) {
        return {Code::invalid_argument,
                fmt::format("line {} is longer than {}; the lines before it are stored", lines_ + 1,
                            format_size(max_line_bytes))};
      }
      if (got == 0) {
        if (check_encoding_ && is_wide_line(buffer_.rest())) return wide_line_error();
        at_end_ = buffer_.rest().empty() || publish(buffer_.rest());
        break;
      }
    }
    return {};
  }

  bool at_end() const { return at_end_; }

 private:
  Status wide_line_error() const {
    return {Code::invalid_argument,
            fmt::format("line {} of {} looks like UTF-16 text; the lines before it are stored: convert the "
                        "rest with `iconv -f UTF-16 -t UTF-8`, or pass --binary to cut it at every LF byte",
                        lines_ + 1, name_)};
  }

  bool has_input_within(std::chrono::milliseconds wait) const {
    pollfd input{.fd = input_, .events = POLLIN};
    return poll(&input, 1, static_cast<int>(wait.count())) > 0;
  }

  // False after a signal or a failure of the producer, which silent input must not hide.
  bool wait_for_input() {
    while (watcher_.signal() == 0) {
      if (has_input_within(100ms)) return true;
      const Status status = producer_.flush(0ms);
      if (!status.ok() && status.code() != Code::deadline_exceeded) break;
    }
    return false;
  }

  bool publish(std::string_view line) {
    ++lines_;
    return producer_.publish(line, {}, headers_, delay_).ok();
  }

  const int input_;
  const std::string name_;
  const bool check_encoding_;
  const std::chrono::milliseconds delay_;
  Producer& producer_;
  const SignalWatcher& watcher_;
  std::vector<Header> headers_;
  LineBuffer buffer_;
  std::uint64_t lines_ = 0;
  bool at_end_ = false;
};

}  // namespace

Exit publish(const Globals& globals, const PublishOptions& options) {
  const int input = options.file == "-" ? STDIN_FILENO : open(options.file.c_str(), O_RDONLY | O_CLOEXEC);
  if (input < 0) {
    const std::string why = std::generic_category().message(errno);
    return fail(Exit::failed, "cannot open " + quote(options.file, 400) + ": " + why);
  }

  SignalWatcher::block_signals();
  Progress progress("published");
  Producer producer(progress.watching(globals.connection), options.queue, {.source = options.source});
  Status input_error;
  Status status;
  int signal = 0;
  {
    // Progress would overwrite what the user types.
    const bool typed = isatty(input) != 0;
    const SignalWatcher watcher([&](const SignalWatcher& self) {
      if (!typed) progress.show(producer.confirmed());
      if (self.signalled_for(signal_grace)) producer.cancel();
    });
    LinePublisher publisher(options, input, producer, watcher);
    input_error = publisher.run();
    status = producer.flush();
    if (status.code() == Code::cancelled || (status.ok() && !publisher.at_end())) signal = watcher.signal();
  }
  progress.clear();

  const std::uint64_t confirmed = producer.confirmed();
  const Exit printed = globals.json ? print(fmt::format(R"({{"queue":{},"confirmed_messages":{}}})"
                                                        "\n",
                                                        json_string(printable(options.queue)), confirmed))
                                    : Exit::ok;
  if (signal != 0) {
    return fail(exit_for_signal(signal),
                fmt::format("interrupted: the first {} line(s) are stored{}", confirmed,
                            status.ok() ? "" : ", and later ones may be"));
  }
  if (!status.ok()) return report(status);
  return input_error.ok() ? printed : report(input_error);
}

}  // namespace fairlane::cli
