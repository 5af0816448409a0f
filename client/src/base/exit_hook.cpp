#include "client/src/base/exit_hook.hpp"

#include <cstdlib>
#include <mutex>
#include <utility>

#include "client/src/base/fork.hpp"

namespace fairlane::detail {
namespace {

struct ExitHooks {
  std::mutex mutex;
  std::list<std::function<void()>> all;
};

// Never destroyed, as other threads run on during exit().
ExitHooks& exit_hooks() {
  static auto* const hooks = new ExitHooks;
  return *hooks;
}

void run_exit_hooks() {
  if (grpc_is_inherited()) return;
  const std::lock_guard lock(exit_hooks().mutex);
  for (const auto& hook : exit_hooks().all) hook();
}

}  // namespace

ExitHook::ExitHook(std::function<void()> hook) {
  [[maybe_unused]] static const int registered = std::atexit(run_exit_hooks);
  const std::lock_guard lock(exit_hooks().mutex);
  entry_ = exit_hooks().all.insert(exit_hooks().all.end(), std::move(hook));
}

ExitHook::~ExitHook() {
  const std::lock_guard lock(exit_hooks().mutex);
  exit_hooks().all.erase(entry_);
}

}  // namespace fairlane::detail
