#include "client/cli/format/progress.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <cstdio>
#include <utility>

namespace fairlane::cli {

std::string with_commas(std::uint64_t number) {
  if (number < 1000) return std::to_string(number);
  return fmt::format("{},{:03}", with_commas(number / 1000), number % 1000);
}

Progress::Progress(std::string verb) : verb_(std::move(verb)), enabled_(isatty(STDERR_FILENO) != 0) {}

ConnectionOptions Progress::watching(ConnectionOptions connection) {
  connection.on_outage = [this](const Status& why) {
    const std::lock_guard lock(mutex_);
    draw("fairlane: " + why.message() + "\n");
    visible_ = false;
  };
  return connection;
}

void Progress::show(std::uint64_t messages) {
  const std::lock_guard lock(mutex_);
  const Clock::time_point now = Clock::now();
  const std::chrono::duration<double> elapsed = now - shown_at_;
  if (elapsed.count() < 0.5) return;
  const double rate = static_cast<double>(messages - shown_messages_) / elapsed.count();
  draw(fmt::format("{} {} messages, {}/s", verb_, with_commas(messages),
                   with_commas(static_cast<std::uint64_t>(rate))));
  shown_at_ = now;
  shown_messages_ = messages;
  visible_ = true;
}

void Progress::clear() {
  const std::lock_guard lock(mutex_);
  if (std::exchange(visible_, false)) draw("");
}

void Progress::draw(const std::string& text) {
  if (enabled_) std::fputs(("\r\x1b[K" + text).c_str(), stderr);
}

}  // namespace fairlane::cli
