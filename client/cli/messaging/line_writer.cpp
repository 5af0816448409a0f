#include "client/cli/messaging/line_writer.hpp"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>

namespace fairlane::cli {
namespace {

using namespace std::chrono_literals;

constexpr auto patience = 1s;
// Ignored by default, so a stray one does no harm.
constexpr int interrupting_signal = SIGURG;

bool names_pipe(int fd) {
  struct stat status {};
  return fstat(fd, &status) == 0 && S_ISFIFO(status.st_mode);
}

// Waits, for less than a second, until the pipe has no reader.
bool has_no_reader(int pipe, std::chrono::nanoseconds wait) {
  pollfd watched{.fd = pipe};
  const timespec timeout{.tv_sec = 0, .tv_nsec = wait.count()};
  return ppoll(&watched, 1, &timeout, nullptr) > 0;
}

}  // namespace

LineWriter::LineWriter(int fd, bool ends_by_itself)
    : fd_(fd), is_pipe_(names_pipe(fd)), ends_by_itself_(ends_by_itself), writer_(pthread_self()) {
  // Without SA_RESTART, so that the signal ends a blocked write.
  struct sigaction action {};
  action.sa_handler = [](int) {};
  sigaction(interrupting_signal, &action, nullptr);
}

std::size_t LineWriter::commit() {
  const std::uint64_t start = bytes_written_;
  write_text();
  const std::uint64_t safe = std::max(is_pipe_ ? wait_for_reader() : bytes_written_, start) - start;
  const auto lines = std::upper_bound(line_ends_.begin(), line_ends_.end(), safe) - line_ends_.begin();
  text_.clear();
  line_ends_.clear();
  return static_cast<std::size_t>(lines);
}

void LineWriter::write_text() {
  for (std::string_view rest = text_; !rest.empty() && !interrupted_;) {
    const ssize_t wrote = write(fd_, rest.data(), rest.size());
    if (wrote >= 0) {
      rest.remove_prefix(static_cast<std::size_t>(wrote));
      bytes_written_ += static_cast<std::size_t>(wrote);
    } else if (errno == EAGAIN) {
      pollfd writable{.fd = fd_, .events = POLLOUT};
      poll(&writable, 1, -1);
    } else if (errno != EINTR) {
      if (errno != EPIPE) error_ = errno;
      return;
    }
  }
}

// A pipe has no event for having been emptied, so this looks at growing intervals.
std::uint64_t LineWriter::wait_for_reader() {
  std::uint64_t read = bytes_read();
  Clock::time_point last_progress = Clock::now();
  for (std::chrono::nanoseconds pause = 10us; read < bytes_written_ && !interrupted_;
       pause = std::min<std::chrono::nanoseconds>(pause * 3 / 2, 10ms)) {
    const bool may_give_up = read == 0 || ends_by_itself_;
    const bool give_up = may_give_up && (given_up_at_ == read || Clock::now() - last_progress >= patience);
    // What is in a pipe stays countable after its reader has left.
    if (has_no_reader(fd_, give_up ? 0ns : pause)) return bytes_read();
    if (give_up) {
      given_up_at_ = read;
      return bytes_written_;
    }
    if (const std::uint64_t now_read = bytes_read(); now_read > read) {
      read = now_read;
      last_progress = Clock::now();
    }
  }
  return read;
}

// Another writer's bytes in the same pipe can only make this too low.
std::uint64_t LineWriter::bytes_read() const {
  int unread = 0;
  if (ioctl(fd_, FIONREAD, &unread) != 0) return bytes_written_;
  return bytes_written_ - std::min(bytes_written_, static_cast<std::uint64_t>(unread));
}

bool LineWriter::reader_left() const { return is_pipe_ && has_no_reader(fd_, 0ns); }

void LineWriter::interrupt() {
  interrupted_ = true;
  pthread_kill(writer_, interrupting_signal);
}

}  // namespace fairlane::cli
