// Everything through which the threads of a queue meet. Each queue takes a Platform as its last template
// parameter, so that a test can decide which thread takes the next step.
#pragma once

#include <atomic>
#include <chrono>
#include <concepts>
#include <cstdint>
#include <thread>

namespace fairlane::queues {

template <class P>
concept Platform = requires(typename P::template Atomic<std::uint32_t> word, std::uint32_t seen) {
  { word.load(std::memory_order_acquire) } -> std::same_as<std::uint32_t>;
  P::yield();
  P::park(word, seen);
  P::unpark_all(word);
  P::fence(word);
};

struct StdPlatform {
  template <class T>
  using Atomic = std::atomic<T>;

  // For each round of a loop that waits for another thread.
  static void yield() noexcept { std::this_thread::yield(); }

  // Optional in a Platform: a short delay that keeps the core, and a sleep that needs nobody to end it.
  static void pause() noexcept {
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ __volatile__("isb");  // `yield` takes no time on most cores
#endif
  }
  static void nap() noexcept { std::this_thread::sleep_for(std::chrono::microseconds(200)); }

  // Sleeps while `word` holds `seen`. Whoever changes the word calls unpark_all.
  static void park(const Atomic<std::uint32_t>& word, std::uint32_t seen) noexcept { word.wait(seen); }
  static void unpark_all(Atomic<std::uint32_t>& word) noexcept { word.notify_all(); }

  // Of two threads that fence on the same word, the later sees all that the earlier did before.
  // ThreadSanitizer models this, unlike std::atomic_thread_fence.
  static void fence(Atomic<std::uint32_t>& word) noexcept { word.fetch_add(0); }
};

}  // namespace fairlane::queues
