// A single broker's service on real threads, without any front end.
#pragma once

#include <condition_variable>
#include <deque>
#include <future>
#include <map>
#include <mutex>
#include <thread>

#include <gtest/gtest.h>

#include "server/service/catalog/local_catalog.hpp"
#include "server/service/catalog/rules.hpp"
#include "server/service/service.hpp"

namespace fairlane::testing {

class TestLoop final : public service::EventLoop {
 public:
  void start(runtime::CommandSender& sender) {
    runner_ = std::thread([this, &sender] { serve(sender); });
  }

  // Returns when every task has run. The timers, and what is posted later, are dropped.
  void stop() {
    if (!runner_.joinable()) return;
    post(nullptr);
    runner_.join();
    timers_.clear();
  }

  void post(Task task) override {
    const std::lock_guard lock(mutex_);
    if (stopped_) return;
    tasks_.push_back(std::move(task));
    posted_.notify_one();
  }

  Task after(model::Duration delay, Task task) override {
    const std::pair key(std::chrono::steady_clock::now() + delay, ++timers_started);
    timers_[key] = std::move(task);
    return [this, key] { timers_.erase(key); };
  }

  std::atomic<std::uint64_t> timers_started{0};

 private:
  void serve(runtime::CommandSender& sender) {
    thread.claim();
    for (bool stopping = false;;) {
      while (!timers_.empty() && timers_.begin()->first.first <= std::chrono::steady_clock::now())
        timers_.extract(timers_.begin()).mapped()();
      std::unique_lock lock(mutex_);
      if (sender.holding() && (tasks_.empty() || sender.overdue())) {
        lock.unlock();
        sender.release();
        continue;
      }
      if (tasks_.empty()) {
        if ((stopped_ = stopping)) return;
        timers_.empty() ? posted_.wait(lock) : void(posted_.wait_until(lock, timers_.begin()->first.first));
        continue;
      }
      const Task task = std::move(tasks_.front());
      tasks_.pop_front();
      lock.unlock();
      stopping = stopping || !task;
      if (task) task();
    }
  }

  std::mutex mutex_;
  std::condition_variable posted_;
  std::deque<Task> tasks_;
  bool stopped_ = false;
  std::map<std::pair<model::Time, std::uint64_t>, Task> timers_;
  std::thread runner_;
};

// It has two workers, both on node 0.
class TestBroker {
 public:
  TestBroker(const config::Settings& settings, const std::vector<runtime::Place>& shards)
      : broker(settings, shards, loops.size()) {
    for (std::size_t i = 0; i < loops.size(); ++i) {
      loops[i] = std::make_shared<TestLoop>();
      workers[i] = &service.add_worker(loops[i], /*numa_node=*/0);
      loops[i]->start(workers[i]->sender);
    }
    service.start();
  }
  ~TestBroker() { stop(); }

  void stop() {
    service.stop();
    for (const auto& loop : loops) loop->stop();
  }

  model::Outcome create(const model::QueuePatch& patch) {
    const auto outcome = std::make_shared<std::promise<model::Outcome>>();
    catalog.change([&](service::CatalogChange& change) { return service::create(change, patch, ""); },
                   service::Catalog::Confirm::once_stored,
                   [outcome](model::Outcome refusal) { outcome->set_value(std::move(refusal)); });
    return outcome->get_future().get();
  }

  std::array<std::shared_ptr<TestLoop>, 2> loops;
  std::array<service::Worker*, 2> workers{};
  runtime::Broker broker;
  service::LocalCatalog catalog{broker};
  service::Service service{broker, catalog};
};

}  // namespace fairlane::testing
