#include "tests/bench/brokers/crowd.hpp"

#include <fmt/format.h>

#include <future>
#include <stdexcept>
#include <thread>

namespace fairlane::bench {
namespace {

constexpr std::chrono::milliseconds poll_pause{2};

}  // namespace

Crowd::Crowd(const Run& run, Order order)
    : run_(run), order_(order), next_(std::size_t{run.producers} * run.sources) {
  if (run.consumers > common_->received.size()) throw std::invalid_argument("there are too many consumers");
}

void Crowd::run_producers(const std::function<void(std::uint32_t)>& job) {
  for (std::uint32_t consumer = 0; consumer < run_.consumers; ++consumer) common_->subscribed.acquire();
  common_->outcome.started_at = std::chrono::steady_clock::now();
  std::vector<std::future<void>> jobs;
  jobs.reserve(run_.producers);
  for (std::uint32_t producer = 0; producer < run_.producers; ++producer)
    jobs.push_back(std::async(std::launch::async, job, producer));
  for (std::future<void>& started : jobs) started.get();
  common_->produced = true;
}

bool Crowd::await_room() {
  Outcome& outcome = common_->outcome;
  outcome.published += run_.pacing.batch;
  while (std::chrono::steady_clock::now() - outcome.started_at <
         std::chrono::duration<double>{run_.seconds}) {
    if (run_.pacing.window == Pacing::no_window) return true;
    if (outcome.published < received() + run_.pacing.window) return true;
    std::this_thread::sleep_for(poll_pause);
  }
  return false;
}

std::uint64_t Crowd::received() const {
  std::uint64_t total = 0;
  for (std::uint32_t consumer = 0; consumer < run_.consumers; ++consumer)
    total += common_->received[consumer].count.load(std::memory_order_relaxed);
  return total;
}

void Crowd::misplaced(std::uint64_t source, std::uint64_t number, std::uint64_t expected) {
  fail(fmt::format("message {} of source {} arrived in place of {}", number, source, expected));
}

void Crowd::fail(const std::string& reason) {
  const std::lock_guard lock{mutex_};
  if (!failed_.exchange(true)) failure_ = reason;
}

void Crowd::await_all() {
  while (!failed_ && (!common_->produced || received() < outcome().published))
    std::this_thread::sleep_for(poll_pause);
}

void Crowd::finish() {
  if (received() != outcome().published)
    fail(fmt::format("{} messages were published, {} arrived", outcome().published.load(), received()));
  const std::lock_guard lock{mutex_};
  if (failed_) throw std::runtime_error(failure_);
}

}  // namespace fairlane::bench
