#pragma once

#include <functional>
#include <list>

namespace fairlane::detail {

// Calls a function if the process calls exit() while this exists. exit() destroys nothing on a stack or heap.
class ExitHook {
 public:
  explicit ExitHook(std::function<void()> hook);
  // Waits for a call that is under way.
  ~ExitHook();
  ExitHook(const ExitHook&) = delete;
  ExitHook& operator=(const ExitHook&) = delete;

 private:
  std::list<std::function<void()>>::iterator entry_;
};

}  // namespace fairlane::detail
