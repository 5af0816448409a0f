#include "tests/bench/brokers/traffic.hpp"

#include <fmt/format.h>
#include <sys/prctl.h>

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <thread>

namespace fairlane::bench {
namespace {

using namespace std::chrono_literals;
using Span = std::chrono::duration<double>;

// At a high rate the producer wakes this often, and sends all that is due. It would otherwise take a core.
constexpr auto least_nap = 100us;
// At a low rate it wakes this early and spins, so that no system is charged for the lateness of a timer.
constexpr auto head_start = 300us;
// For a producer that connects in the background.
constexpr auto lead_in = 100ms;

Traffic::Clock::duration ticks(Span span) { return std::chrono::round<Traffic::Clock::duration>(span); }

Traffic::Clock::time_point start_of(const Pacing& pacing) {
  const auto now = Traffic::Clock::now();
  if (pacing.rate == 0) return now;
  const auto period = ticks(Span{1 / pacing.rate});
  const auto earliest = now + lead_in + period;
  return earliest + (period + ticks(period * pacing.phase) - earliest.time_since_epoch() % period) % period;
}

// By nearest rank.
double percentile(const std::vector<double>& sorted, double part) {
  return sorted[static_cast<std::size_t>(std::ceil(part * static_cast<double>(sorted.size()))) - 1];
}

}  // namespace

Traffic::Traffic(const Run& run)
    : size_(run.size),
      pacing_(run.pacing),
      duration_(run.seconds),
      total_(std::max<std::uint64_t>(std::llround(run.seconds * pacing_.rate), 1)),
      payloads_(run.size, run.medium == Medium::disk ? Content::incompressible : Content::repeated),
      next_report_(pacing_.rate > 0 ? 1 : pacing_.batch) {}

void Traffic::start() {
  common_->subscribed.acquire();
  common_->outcome.started_at = start_of(pacing_);
  // The kernel would let each nap run 50 microseconds over.
  if (pacing_.rate > 0) prctl(PR_SET_TIMERSLACK, 1);
}

std::uint64_t Traffic::await_batch(std::uint64_t first, bool& is_last) {
  if (pacing_.rate > 0) {
    const std::uint64_t end = await_due(first);
    is_last = end == total_;
    return end;
  }
  is_last = Clock::now() - common_->outcome.started_at >= duration_;
  const std::uint64_t end = first + pacing_.batch;
  if (end > pacing_.window) common_->room.acquire();
  return end;
}

Traffic::Clock::time_point Traffic::due(std::uint64_t number) const {
  return common_->outcome.started_at + ticks(Span{static_cast<double>(number) / pacing_.rate});
}

std::uint64_t Traffic::await_due(std::uint64_t first) {
  const Clock::time_point next = due(first);
  const bool sparse = due(first + 1) - next > 2 * head_start;
  std::this_thread::sleep_until(sparse ? next - head_start : std::max(next, woke_at_ + least_nap));
  while ((woke_at_ = Clock::now()) < next) {
  }
  const auto passed = static_cast<std::uint64_t>(Span{woke_at_ - due(0)}.count() * pacing_.rate);
  return std::min({std::max(passed, first) + 1, first + pacing_.batch, total_});
}

void Traffic::report_progress() {
  if (pacing_.rate == 0) {
    next_report_ += pacing_.batch;
    return common_->room.release();
  }
  const Span latency = Clock::now() - due(received_ - 1);
  latencies_.reserve(total_);
  latencies_.push_back(latency.count());
  ++next_report_;
}

bool Traffic::receive_last_or_wrong(std::uint64_t stamp, std::size_t size) {
  if (!failure_.empty()) return false;
  if (size != size_) {
    failure_ = fmt::format("message {} has {} bytes, not {}", received_, size, size_);
  } else if (stamp != (received_ | last_mark)) {
    failure_ = fmt::format("message {} arrived in place of {}", stamp & ~last_mark, received_);
  } else {
    ++received_;
    report_progress();
  }
  return false;
}

void Traffic::finish() {
  if (!failure_.empty()) throw std::runtime_error(failure_);
  common_->outcome.received = received_;
  if (latencies_.empty()) return;
  std::sort(latencies_.begin(), latencies_.end());
  common_->outcome.median_latency = percentile(latencies_, 0.5);
  common_->outcome.p99_latency = percentile(latencies_, 0.99);
}

const Traffic::Outcome& Traffic::outcome() const {
  const Outcome& outcome = common_->outcome;
  if (outcome.received == outcome.published) return outcome;
  throw std::runtime_error(
      fmt::format("{} messages were published, {} arrived", outcome.published, outcome.received));
}

}  // namespace fairlane::bench
