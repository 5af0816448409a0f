#pragma once

#include <fairlane/connection.hpp>

#include <chrono>
#include <cstdint>
#include <mutex>
#include <string>

namespace fairlane::cli {

// "1,234,567"
std::string with_commas(std::uint64_t number);

// One line on standard error that shows how far a long command is. Silent unless that is a terminal.
// For any thread.
class Progress {
 public:
  explicit Progress(std::string verb);
  ~Progress() { clear(); }
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;

  // A copy of the options that tells of outages here.
  ConnectionOptions watching(ConnectionOptions connection);

  // Draws nothing in a command's first half second.
  void show(std::uint64_t messages);
  void clear();

 private:
  using Clock = std::chrono::steady_clock;

  void draw(const std::string& text);

  const std::string verb_;
  const bool enabled_;
  std::mutex mutex_;
  Clock::time_point shown_at_ = Clock::now();
  std::uint64_t shown_messages_ = 0;
  bool visible_ = false;
};

}  // namespace fairlane::cli
