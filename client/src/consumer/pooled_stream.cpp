#include "client/src/consumer/pooled_stream.hpp"

#include <algorithm>

namespace fairlane::detail {
namespace {

void settle(Subscription& subscription, Pool::Report& report) {
  if (!report.acks.empty()) subscription.name_last_job(report.acks.back(), report.ack_ids.back());
  std::ranges::sort(report.acks);
  for (const Tag tag : report.acks) subscription.ack_one(tag);
  for (const Pool::Nack& nack : report.nacks) subscription.nack_one(nack.tag, nack.retry_after, nack.reason);
}

// When to give back the messages that wait, or with every thread busy, to keep more from coming.
Time release_time(const Subscription& subscription, const Pool::Report& report, const PoolWindow& window,
                  const ConsumerOptions& options) {
  const bool all_busy = report.busy_threads == options.threads;
  const bool has_spare_credit = report.ready_since || window.size() > options.threads;
  const Time since =
      std::min(report.ready_since.value_or(never), all_busy && has_spare_credit ? report.last_start : never);
  return since == never ? never : subscription.release_time(since);
}

}  // namespace

bool serve_pool(Subscription& subscription, Pool& pool, PoolWindow& window, const ConsumerOptions& options,
                std::atomic<bool>& extension_wanted, const std::function<void()>& report_late_acks) {
  window.set_ordered(subscription.has_leases());
  if (window.mismatched()) return false;
  pool.set_paused(false);
  const Duration max_extension = bounded(options.max_extension);
  for (bool paused = false;;) {
    if (!subscription.ended()) {
      for (Response& response : subscription.take_responses()) {
        window.received(response.messages, response.bytes.view.size());
        pool.add(std::move(response), subscription.has_leases());
      }
    }
    Pool::Report report = pool.report();
    settle(subscription, report);
    report_late_acks();
    if (subscription.ended()) {
      if (report.busy_threads > 0) subscription.note_lost_ack();
      return report.stopped;
    }
    if ((paused || report.stopped) && report.busy_threads == 0) return report.stopped;

    const Time now = Clock::now();
    window.update(report, subscription.round_trip(), now);
    if (paused != window.pause_until().has_value()) {
      pool.set_paused(paused = !paused);
      // Only a report from after the pause can show that no job runs.
      if (paused) continue;
    }
    subscription.set_window(paused || report.stopped ? 1 : window.size());
    if (report.starved) subscription.announce_wider_window();
    if (subscription.may_resume() && report.starved && !paused && !report.stopped) {
      window.released();
      subscription.resume();
    }
    const Time release_at = release_time(subscription, report, window, options);
    if (now >= release_at) {
      subscription.release_all_except(pool.release_waiting());
      continue;
    }
    subscription.make_room(options.max_buffer_bytes, report.waiting_bytes);

    Time deadline = std::min(window.pause_until().value_or(never), release_at);
    if (extension_wanted.exchange(false)) subscription.extend_all();
    if (max_extension > Duration::zero() && report.busy_threads + report.waiting > 0) {
      if (subscription.begin_extension(now)) {
        for (const TagRange tags : pool.worth_extending(subscription.received_end(), now - max_extension)) {
          subscription.extend(tags);
        }
      }
      deadline = std::min(deadline, subscription.next_extension());
    }
    subscription.exchange(deadline);
  }
}

}  // namespace fairlane::detail
