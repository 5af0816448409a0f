#include "client/src/prefetch/pool_window.hpp"

#include <algorithm>

namespace fairlane::detail {
namespace {

using namespace std::chrono_literals;

constexpr std::uint32_t max_depth = 1024;
// A depth that is off by less than this is not worth a new stream.
constexpr std::uint32_t tolerance = 8;
constexpr std::uint64_t samples_to_deepen = 32;
// How much slow work each thread must have done before the depth is reduced.
constexpr Duration work_to_flatten = 20ms;

}  // namespace

PoolWindow::PoolWindow(const ConsumerOptions& options)
    : threads_(options.threads),
      max_messages_(std::max(options.max_in_flight, 1U)),
      each_(std::min(max_messages_ / threads_, max_depth), options.max_buffer_bytes / threads_) {}

std::uint32_t PoolWindow::wanted_depth() const { return each_.wanted() < tolerance ? 1 : each_.wanted(); }

std::uint32_t PoolWindow::begin_stream() {
  too_shallow_samples_ = too_deep_samples_ = 0;
  too_deep_time_ = {};
  pause_until_.reset();
  next_pause_ = {};
  return depth_ = ordered_ ? wanted_depth() : 0;
}

void PoolWindow::update(const Pool::Report& report, Duration round_trip, Time now) {
  Duration longest{};
  for (const Pool::Sample& sample : report.samples) {
    each_.worked(sample.handled, sample.elapsed, (report.waiting + report.samples.size()) / threads_,
                 round_trip, sample.client);
    const std::uint32_t wanted = wanted_depth();
    const bool too_deep = depth_ >= tolerance * wanted || report.waiting / threads_ >= tolerance * wanted;
    too_shallow_samples_ = ordered_ && wanted >= tolerance * depth_ ? too_shallow_samples_ + 1 : 0;
    too_deep_samples_ = too_deep ? too_deep_samples_ + 1 : 0;
    too_deep_time_ = too_deep ? too_deep_time_ + sample.elapsed : Duration();
    longest = std::max(longest, sample.elapsed);
  }
  // Messages that stand behind a job must not use up the credit of an idle thread. The depth bounds them.
  const std::uint64_t size = std::uint64_t{threads_} * each_.size() + (report.starved ? report.behind : 0);
  size_ = static_cast<std::uint32_t>(std::min<std::uint64_t>(size, max_messages_));

  if (pause_until_ && now >= *pause_until_) pause_until_.reset();
  if (pause_until_ || now < next_pause_ || report.samples.empty()) return;
  const bool flatten = too_deep_samples_ >= 2 && too_deep_time_ >= threads_ * work_to_flatten;
  if (!flatten && (too_shallow_samples_ < samples_to_deepen || now < next_deepening_)) return;
  const Duration patience = 2 * longest + 5ms;
  pause_until_ = now + patience;
  next_pause_ = now + 20 * patience;
  if (flatten) next_deepening_ = now + 1s;
}

}  // namespace fairlane::detail
