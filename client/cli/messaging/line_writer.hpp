#pragma once

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace fairlane::cli {

// Writes lines to a file descriptor and says which of them are safe to ack: those written, or on a pipe,
// those that the reader has taken out of it.
//
// A parent process may read the pipe only after the command has ended, and waiting for it would be a
// deadlock. So a reader that has taken nothing for a second is no longer waited for if it has never read, or
// if the command is to end by itself.
class LineWriter {
 public:
  // The constructing thread is the one that writes.
  LineWriter(int fd, bool ends_by_itself);

  // Append a line's text here, then end it.
  std::string& text() { return text_; }
  void end_line() {
    text_ += '\n';
    line_ends_.push_back(text_.size());
  }

  // Writes the gathered lines and returns how many are safe, from the first.
  std::size_t commit();
  // The errno of a failed write, other than a reader having left; else 0.
  int error() const { return error_; }

  // For any thread.
  bool is_pipe() const { return is_pipe_; }
  bool reader_left() const;
  // Makes commit() stop waiting. Repeat it until that has returned: it may come just before a write blocks.
  void interrupt();

 private:
  using Clock = std::chrono::steady_clock;

  void write_text();
  // Returns how many bytes since the start are safe.
  std::uint64_t wait_for_reader();
  std::uint64_t bytes_read() const;

  const int fd_;
  const bool is_pipe_;
  const bool ends_by_itself_;
  const pthread_t writer_;
  std::string text_;
  std::vector<std::size_t> line_ends_;
  std::uint64_t bytes_written_ = 0;
  // What bytes_read() was when the reader was last given up on.
  std::optional<std::uint64_t> given_up_at_;
  int error_ = 0;
  std::atomic<bool> interrupted_ = false;
};

}  // namespace fairlane::cli
