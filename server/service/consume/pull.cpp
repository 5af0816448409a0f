#include "server/service/consume/pull.hpp"

#include <charconv>
#include <random>

#include <fmt/core.h>

#include "server/model/partition_names.hpp"
#include "server/service/consume/waiting_pulls.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

// A receipt of a queue with partitions begins with the number of one, and this.
constexpr char receipt_separator = ':';

// A pull takes from one partition, as a receipt has to. Asking several at once could leave messages held that
// nobody gets. So it tries one after the other, and then waits to be told of one that has messages.
class PartitionedPull final : public Pending,
                              public WaitingPulls::Waiter,
                              public std::enable_shared_from_this<PartitionedPull> {
 public:
  PartitionedPull(ContextRef context, EntryRef queue, const PullRequest& request, Done<Pulled> done)
      : context_(std::move(context)),
        queue_(std::move(queue)),
        subscription_(request.subscription),
        deadline_(std::chrono::steady_clock::now() + request.wait),
        done_(std::move(done)) {}

  // Each pull starts elsewhere, so all partitions are served alike.
  void start() {
    context_->track(shared_from_this());
    thread_local std::minstd_rand random{std::random_device()()};
    untried_ = all_partitions(*queue_);
    std::ranges::shuffle(untried_, random);
    const std::uint32_t any = untried_.front();
    std::erase_if(untried_, [&](std::uint32_t partition) {
      return !context_->worker.catalog.is_up(queue_->partitions[partition].broker);
    });
    if (untried_.empty()) untried_.push_back(any);
    try_next();
  }

 private:
  void try_next() {
    const std::uint32_t partition = untried_.back();
    untried_.pop_back();
    take_from(partition, [this](Found) {
      if (finished()) return;
      if (!untried_.empty()) return try_next();
      if (!any_answered_) return finish(*unreachable_);
      wait();
    });
  }

  void wait() {
    const Duration left = deadline_ - std::chrono::steady_clock::now();
    if (left <= Duration::zero()) return finish(Pulled());
    stop_timer_ = context_->after(left, [self = shared_from_this()] {
      if (!self->report_) self->finish(Pulled());
    });
    waiting_ = WaitingPulls::of(*context_, queue_, subscription_.group);
    waiting_->add(shared_from_this());
  }

  void take_from(std::uint32_t partition, std::function<void(Found)> report) override {
    report_ = std::move(report);
    ask<Pulled>(
        context_, queue_, partition,
        [subscription = subscription_](Partition& asked, Done<Pulled> pulled) {
          asked.pull(subscription, {}, std::move(pulled));
        },
        context_->on_loop([self = shared_from_this(), partition](Result<Pulled> pulled) {
          self->took(partition, std::move(pulled));
        }));
  }

  Found classify(const Result<Pulled>& pulled) const {
    if (pulled.ok()) return pulled->deliveries.empty() ? Found::nothing : Found::answer;
    const Reason reason = pulled.refusal().reason;
    if (reason == Reason::owner_unavailable || reason == Reason::queue_damaged) return Found::out_of_reach;
    return waiting_ && reason == Reason::too_many_streams ? Found::no_stream : Found::answer;
  }

  void took(std::uint32_t partition, Result<Pulled> pulled) {
    const auto report = std::exchange(report_, nullptr);
    if (const Found found = classify(pulled); found != Found::answer) {
      if (!pulled.ok()) unreachable_ = pulled.refusal();
      any_answered_ = any_answered_ || pulled.ok();
      if (waiting_ && std::chrono::steady_clock::now() >= deadline_) finish(Pulled());
      return report(found);
    }
    if (pulled.ok()) {
      for (OwnedDelivery& delivery : pulled->deliveries) delivery.offset_ids(partition * ids_per_partition);
      pulled->receipt = fmt::format("{}{}{}", partition, receipt_separator, pulled->receipt);
    }
    finish(std::move(pulled));
    report(Found::answer);
  }

  void finish(Result<Pulled> result) {
    if (finished()) return;
    const Done<Pulled> done = std::move(done_);
    cancel();
    done(std::move(result));
  }

  void cancel() override {
    done_ = nullptr;
    if (stop_timer_) std::exchange(stop_timer_, nullptr)();
    if (waiting_) std::exchange(waiting_, nullptr)->remove(*this);
    // Its question is cancelled too, so the next one has to look.
    if (report_) std::exchange(report_, nullptr)(Found::answer);
  }

  bool finished() const override { return !done_; }

  const ContextRef context_;
  const EntryRef queue_;
  const Subscription subscription_;
  const Time deadline_;
  Done<Pulled> done_;
  std::vector<std::uint32_t> untried_;
  bool any_answered_ = false;
  Outcome unreachable_;
  // Set while a partition is being asked.
  std::function<void(Found)> report_;
  std::shared_ptr<WaitingPulls> waiting_;
  EventLoop::Task stop_timer_;
};

}  // namespace

void pull(const ContextRef& context, PullRequest request, const Done<Pulled>& done) {
  const std::string name = request.queue;
  resolve(context, Right::consume, name, IfMissing::create,
          and_then(done, [context, request = std::move(request), done](const EntryRef& queue) {
            if (queue->partitions.size() > 1)
              return std::make_shared<PartitionedPull>(context, queue, request, done)->start();
            ask<Pulled>(
                context, queue, 0,
                [request](Partition& partition, Done<Pulled> pulled) {
                  partition.pull(request.subscription, request.wait, std::move(pulled));
                },
                done);
          }));
}

void settle(const ContextRef& context, SettleRequest request, const Done<Settled>& done) {
  const auto kept = std::make_shared<const SettleRequest>(std::move(request));
  resolve(context, Right::consume, kept->queue, IfMissing::refuse,
          and_then(done, [context, kept, done](const EntryRef& queue) {
            std::string receipt = kept->receipt;
            std::uint32_t number = 0;
            const char* const end =
                std::from_chars(receipt.data(), receipt.data() + receipt.size(), number).ptr;
            // Any partition can say that it does not know a receipt.
            const bool names_one = queue->partitions.size() > 1 && number < queue->partitions.size() &&
                                   *end == receipt_separator && end[1] != '\0';
            if (names_one) receipt.erase(0, end + 1 - receipt.data());
            ask<Settled>(
                context, queue, names_one ? number : 0,
                [kept, receipt](Partition& partition, Done<Settled> settled) {
                  partition.settle(receipt, kept->settlement, std::move(settled));
                },
                done);
          }));
}

}  // namespace fairlane::service
