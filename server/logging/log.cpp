#include "server/logging/log.hpp"

#include <atomic>
#include <map>
#include <mutex>

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

namespace fairlane::log {
namespace {

struct State {
  State() { logger.set_pattern("%v"); }

  spdlog::logger logger{"fairlaned", std::make_shared<spdlog::sinks::stderr_sink_mt>()};
  std::atomic<Format> format{Format::text};
  std::atomic<std::uint64_t> suppressed{0};
  std::mutex mutex;
  bool limited = false;
  std::map<std::string_view, Allowance> allowances;
};

// Never destroyed: gRPC's threads may still log while the process exits.
State& state() {
  static auto* const instance = new State;
  return *instance;
}

void write(spdlog::level::level_enum level, Line line) {
  State& log = state();
  if (!log.logger.should_log(level)) return;
  std::unique_lock lock(log.mutex);
  const auto left_out = log.limited ? log.allowances[line.event].take(std::chrono::steady_clock::now()) : 0;
  lock.unlock();
  if (!left_out) {
    ++log.suppressed;
    return;
  }
  line.time = std::chrono::system_clock::now();
  line.suppressed = *left_out;
  log.logger.log(level, format(line, log.format));
}

}  // namespace

void start(const std::string& level, Format format) {
  state().logger.set_level(spdlog::level::from_str(level));
  state().format = format;
}

void limit_rate() {
  const std::lock_guard lock(state().mutex);
  state().limited = true;
}

void debug(std::string_view event, std::string_view message, Fields fields) {
  write(spdlog::level::debug, {{}, "debug", event, message, fields});
}
void info(std::string_view event, std::string_view message, Fields fields) {
  write(spdlog::level::info, {{}, "info", event, message, fields});
}
void warn(std::string_view event, std::string_view message, Fields fields) {
  write(spdlog::level::warn, {{}, "warn", event, message, fields});
}
void error(std::string_view event, std::string_view message, Fields fields) {
  write(spdlog::level::err, {{}, "error", event, message, fields});
}

std::uint64_t suppressed_lines() { return state().suppressed; }

}  // namespace fairlane::log
