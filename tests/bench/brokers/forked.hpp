// Producers and consumers have processes of their own, as they do in use. In one process gRPC would have them
// take turns at its one poller.
#pragma once

#include <semaphore.h>
#include <sys/mman.h>
#include <sys/types.h>

#include <chrono>
#include <functional>
#include <initializer_list>
#include <new>
#include <type_traits>

namespace fairlane::bench {

// An object that the processes forked after its creation have in common.
template <typename T>
class Shared {
  static_assert(std::is_trivially_destructible_v<T>);

 public:
  Shared() {
    void* memory = mmap(nullptr, sizeof(T), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) throw std::bad_alloc();
    object_ = new (memory) T();
  }
  ~Shared() { munmap(object_, sizeof(T)); }
  Shared(const Shared&) = delete;
  Shared& operator=(const Shared&) = delete;

  T* operator->() const { return object_; }
  T& operator*() const { return *object_; }

 private:
  T* object_;
};

// For use in a Shared object.
class Semaphore {
 public:
  Semaphore() { sem_init(&semaphore_, /*pshared=*/1, 0); }
  void release() { sem_post(&semaphore_); }
  void acquire() {
    while (sem_wait(&semaphore_) != 0) {
    }
  }

 private:
  sem_t semaphore_{};
};

// Runs a job in a child, which is killed with this object. The parent must have no other thread, so it may
// use neither gRPC nor libnats.
class Forked {
 public:
  explicit Forked(const std::function<void()>& job);
  ~Forked();
  Forked(const Forked&) = delete;
  Forked& operator=(const Forked&) = delete;

  // Throws as soon as one has failed, which has printed why, or when the patience has run out.
  static void await(std::initializer_list<const Forked*> children, std::chrono::duration<double> patience);

  // These are taken when the job returns.
  std::chrono::steady_clock::time_point ended_at() const { return outcome_->ended_at; }
  std::chrono::duration<double> cpu_time() const { return outcome_->cpu_time; }

 private:
  struct Outcome {
    std::chrono::steady_clock::time_point ended_at;
    std::chrono::duration<double> cpu_time{};
  };

  Shared<Outcome> outcome_;
  pid_t pid_;
};

}  // namespace fairlane::bench
