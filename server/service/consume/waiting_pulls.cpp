#include "server/service/consume/waiting_pulls.hpp"

#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

// Other workers may keep taking a partition's messages first, or its watch may keep failing.
constexpr std::uint32_t misses_without_pause = 3;
constexpr std::chrono::milliseconds pause_after_misses{20};
constexpr std::chrono::milliseconds pause_when_out_of_reach{250};
constexpr std::chrono::milliseconds polling_interval{100};

class StarvationListener final : public ConsumeListener {
 public:
  explicit StarvationListener(std::function<void()> starved) : starved_(std::move(starved)) {}

 private:
  Flow deliver(const Delivery&) override { return Flow::full; }
  void notify(const Notice& notice) override {
    if (std::holds_alternative<notice::Starved>(notice)) starved_();
  }
  void flush() override {}

  const std::function<void()> starved_;
};

auto key_of(const Context& context, const QueueEntry& queue, const std::string& group) {
  return std::tuple(queue.config->name, queue.generation, group, context.caller.client);
}

}  // namespace

std::shared_ptr<WaitingPulls> WaitingPulls::of(const Context& context, const EntryRef& queue,
                                               const std::string& group) {
  std::weak_ptr<WaitingPulls>& known = context.worker.waiting_pulls[key_of(context, *queue, group)];
  if (auto waiting = known.lock()) return waiting;
  auto waiting = std::make_shared<WaitingPulls>(context, queue, group);
  known = waiting;
  for (const std::uint32_t partition : all_partitions(*queue)) waiting->watch(partition);
  return waiting;
}

WaitingPulls::WaitingPulls(const Context& context, EntryRef queue, std::string group)
    : context_(std::make_shared<Context>(context.worker, context.caller)),
      queue_(std::move(queue)),
      group_(std::move(group)),
      watches_(queue_->partitions.size()) {}

void WaitingPulls::add(std::shared_ptr<Waiter> waiter) {
  waiters_.push_back({std::move(waiter)});
  serve();
}

void WaitingPulls::remove(const Waiter& waiter) {
  const auto found =
      std::ranges::find_if(waiters_, [&](const Entry& entry) { return entry.waiter.get() == &waiter; });
  waiters_.erase(found);
  if (!waiters_.empty()) return;
  context_->worker.waiting_pulls.erase(key_of(*context_, *queue_, group_));
  context_->close();
  watches_.clear();
}

// A watch that fails wakes a waiter too, which then learns the cause by itself.
void WaitingPulls::watch(std::uint32_t partition) {
  Watch& watch = watches_[partition];
  const auto woken = context_->on_loop(
      [self = shared_from_this(), partition, serial = watch.serial] { self->wake(partition, serial); });
  const EntryRef current = latest(*context_, queue_);
  if (!current) return woken();
  if (!context_->worker.catalog.is_up(current->partitions[partition].broker))
    return watch_later(partition, pause_when_out_of_reach);
  if (polling_) {
    context_->after(polling_interval, woken);
    return;
  }
  const auto opened = open_partition(context_, *current, partition);
  if (!opened.ok()) return woken();
  const auto ended = context_->on_loop([self = shared_from_this(), woken](const Outcome& outcome) {
    if (outcome && outcome->reason == Reason::too_many_streams) self->stop_watching();
    woken();
  });
  watch.subscription =
      (*opened)->subscribe({.group = group_, .max_in_flight = 1, .tag_limit = {1}, .name = "pull"},
                           std::make_shared<StarvationListener>(woken), ended);
}

void WaitingPulls::watch_later(std::uint32_t partition, Duration pause) {
  context_->after(pause, [self = shared_from_this(), partition] { self->watch(partition); });
}

void WaitingPulls::stop_watching() {
  polling_ = true;
  for (std::uint32_t partition = 0; partition < watches_.size(); ++partition) {
    if (!watches_[partition].subscription) continue;
    std::exchange(watches_[partition].subscription, nullptr)->cancel();
    ++watches_[partition].serial;
    watch(partition);
  }
}

void WaitingPulls::wake(std::uint32_t partition, std::uint64_t serial) {
  Watch& watch = watches_[partition];
  if (watch.serial != serial) return;
  ++watch.serial;
  if (watch.subscription) std::exchange(watch.subscription, nullptr)->cancel();
  ready_.push_back(partition);
  serve();
}

void WaitingPulls::serve() {
  for (auto next = waiters_.begin(); next != waiters_.end() && !ready_.empty(); ++next) {
    if (std::exchange(next->taking, true)) continue;
    const std::uint32_t partition = ready_.front();
    ready_.pop_front();
    next->waiter->take_from(
        partition, [self = shared_from_this(), waiter = next->waiter.get(), partition](Waiter::Found found) {
          self->reported(waiter, partition, found);
        });
  }
}

void WaitingPulls::reported(const Waiter* waiter, std::uint32_t partition, Waiter::Found found) {
  if (context_->closed()) return;
  const auto entry =
      std::ranges::find_if(waiters_, [&](const Entry& other) { return other.waiter.get() == waiter; });
  if (entry != waiters_.end()) entry->taking = false;
  std::uint32_t& misses = watches_[partition].misses;
  misses = found == Waiter::Found::answer ? 0 : misses + 1;
  if (found == Waiter::Found::answer) {
    ready_.push_back(partition);
  } else if (found == Waiter::Found::nothing && misses <= misses_without_pause) {
    watch(partition);
  } else {
    if (found == Waiter::Found::no_stream) stop_watching();
    watch_later(partition,
                found == Waiter::Found::out_of_reach ? pause_when_out_of_reach : pause_after_misses);
  }
  serve();
}

}  // namespace fairlane::service
