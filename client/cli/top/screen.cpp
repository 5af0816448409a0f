#include "client/cli/top/screen.hpp"

#include <fmt/core.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdlib>

namespace fairlane::cli {

bool Screen::available() {
  const char* const kind = std::getenv("TERM");
  return isatty(STDIN_FILENO) == 1 && isatty(STDOUT_FILENO) == 1 && kind != nullptr &&
         std::string_view(kind) != "dumb";
}

Screen::Screen() {
  sigset_t handled;
  sigemptyset(&handled);
  for (const int signal : {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP, SIGWINCH}) sigaddset(&handled, signal);
  pthread_sigmask(SIG_BLOCK, &handled, nullptr);
  signals_ = signalfd(-1, &handled, SFD_CLOEXEC);
  enter();
}

Screen::~Screen() {
  leave();
  close(signals_);
}

// The second screen, without a cursor.
void Screen::enter() {
  tcgetattr(STDIN_FILENO, &usual_);
  termios keys = usual_;
  keys.c_lflag &= ~static_cast<tcflag_t>(ICANON | ECHO);
  keys.c_cc[VMIN] = 1;
  keys.c_cc[VTIME] = 0;
  tcsetattr(STDIN_FILENO, TCSANOW, &keys);
  print("\x1b[?1049h\x1b[?25l");
}

void Screen::leave() const {
  print("\x1b[?25h\x1b[?1049l");
  tcsetattr(STDIN_FILENO, TCSAFLUSH, &usual_);
}

Area Screen::area() const {
  winsize size{};
  const bool known = ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 && size.ws_row > 0;
  return known ? Area{size.ws_col, size.ws_row} : Area{80, 24};
}

// Each line is erased just before it is written, so nothing flickers, and a full one keeps its last
// character.
void Screen::draw(const std::vector<ViewLine>& lines) const {
  std::string text;
  for (std::size_t i = 0, count = area().lines; i < count; ++i) {
    text += fmt::format("\x1b[{};1H\x1b[2K", i + 1);
    if (i < lines.size()) text += lines[i].heading ? "\x1b[7m" + lines[i].text + "\x1b[m" : lines[i].text;
  }
  print(text);
}

char Screen::wait(std::chrono::steady_clock::time_point deadline) {
  const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - std::chrono::steady_clock::now());
  std::array<pollfd, 2> sources{{{signals_, POLLIN}, {STDIN_FILENO, POLLIN}}};
  if (poll(sources.data(), sources.size(), std::max(0, static_cast<int>(left.count()))) <= 0) return 0;
  if (char key = 0; sources[0].revents == 0) return read(STDIN_FILENO, &key, 1) == 1 ? key : quit;

  signalfd_siginfo signal{};
  if (read(signals_, &signal, sizeof signal) < 0 || signal.ssi_signo == SIGWINCH) return 0;
  if (signal.ssi_signo != SIGTSTP) return quit;
  leave();
  raise(SIGSTOP);
  enter();
  return 0;
}

}  // namespace fairlane::cli
