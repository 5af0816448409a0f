#include "client/src/base/fast_path_mutex.hpp"

#include <gtest/gtest.h>

#include <vector>

namespace fairlane::detail {
namespace {

TEST(FastPathMutex, TheFastPathAndTheLockExcludeEachOther) {
  constexpr int each = 20'000;
  FastPathMutex mutex;
  int count = 0;
  std::vector<std::jthread> threads;
  for (const bool quick : {true, true, false}) {
    threads.emplace_back([&, quick] {
      for (int i = 0; i < each; ++i) {
        const bool entered = quick && mutex.try_enter();
        if (!entered) mutex.lock();
        ++count;
        entered ? mutex.leave() : mutex.unlock();
      }
    });
  }
  threads.clear();
  EXPECT_EQ(count, 3 * each);

  const std::lock_guard lock(mutex);
  EXPECT_FALSE(mutex.try_enter());
}

}  // namespace
}  // namespace fairlane::detail
