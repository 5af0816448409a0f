#pragma once

#include <termios.h>

#include <chrono>
#include <optional>
#include <vector>

#include "client/cli/top/top_view.hpp"

namespace fairlane::cli {

// Takes over the terminal, and gives it back as it was, also while the process is suspended.
class Screen {
 public:
  static bool available();

  // Must come before any thread is started, as it blocks the signals that it handles.
  Screen();
  ~Screen();
  Screen(const Screen&) = delete;
  Screen& operator=(const Screen&) = delete;

  Area area() const;
  void draw(const std::vector<ViewLine>& lines) const;

  static constexpr char quit = 'q';
  // The next key; `quit` for a signal that ends the process; 0 at the deadline, or if it must be drawn again.
  char wait(std::chrono::steady_clock::time_point deadline);

 private:
  void enter();
  void leave() const;

  termios usual_{};
  int signals_ = -1;
};

}  // namespace fairlane::cli
