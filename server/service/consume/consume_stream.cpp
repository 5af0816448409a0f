#include "server/service/consume/consume_stream.hpp"

#include "server/model/names.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

// For a partition that could not be subscribed to.
constexpr std::chrono::milliseconds partition_retry{250};

}  // namespace

void ConsumeStream::start(std::string_view queue, Subscription subscription, Settlement first) {
  context_->track(shared_from_this());
  const config::Settings& settings = context_->worker.broker.settings();
  if (auto refusal = check_length("consumer", subscription.name, settings.max_name_bytes))
    return end(refusal);
  subscription_ = std::move(subscription);
  // Applied at once, so that the first deliveries already keep to them.
  if (first.max_in_flight != 0) subscription_.max_in_flight = first.max_in_flight;
  subscription_.tag_limit = first.tag_limit.value_or(subscription_.tag_limit);

  resolve(context_, Right::consume, queue, IfMissing::create,
          [self = shared_from_this(), this, &settings, first = std::move(first)](Result<EntryRef> found) {
            if (!found.ok()) return end(found.refusal());
            if (stage_ != Stage::consuming) return;
            queue_ = *found;
            const auto partitions = static_cast<std::uint32_t>(queue_->partitions.size());
            feeds_.resize(partitions);
            if (partitions > 1) {
              merger_.emplace(Merger::Options{
                  partitions, subscription_.max_in_flight,
                  subscription_.revoke_nacked && queue_->config->ordering == Ordering::per_source,
                  settings.max_tag_ranges});
            }
            for (std::uint32_t partition = 0; partition < partitions; ++partition) connect(partition);
            if (!first.acks.empty() || !first.nacks.empty() || !first.extensions.empty()) settle(first);
          });
}

void ConsumeStream::connect(std::uint32_t partition) {
  if (stage_ != Stage::consuming) return;
  const EntryRef current = latest(*context_, queue_);
  if (!current) return end(deleted(queue_->config->name));
  queue_ = current;
  const auto self = shared_from_this();
  const auto ended =
      context_->on_loop([self, partition](const Outcome& outcome) { self->feed_ended(partition, outcome); });
  const auto opened = open_partition(context_, *queue_, partition);
  if (!opened.ok()) return ended(Outcome(opened.refusal()));

  Feed& feed = feeds_[partition];
  if (!merger_) {
    feed.subscription = (*opened)->subscribe(subscription_, listener_, ended);
    return;
  }
  Subscription share = subscription_;
  merger_->open(partition, share);
  feed.events =
      std::make_shared<EventBuffer>(context_->on_loop([self, partition] { self->drain(partition); }));
  feed.subscription = (*opened)->subscribe(share, feed.events, ended);
}

void ConsumeStream::settle(Settlement settlement) {
  context_->check_thread();
  if (stage_ != Stage::consuming) return;
  if (!merger_) {
    if (const auto& only = feeds_.front().subscription) only->settle(std::move(settlement));
    return;
  }
  if (Outcome refusal = merger_->settle(settlement)) {
    outcome_ = std::move(refusal);
    return leave(Departure::lost);
  }
  if (settlement.release_except) {
    listener_->notify(notice::Released{merger_->next_tag()});
    listener_->flush();
  }
  tell_partitions();
}

bool ConsumeStream::has_room() const {
  const auto is_full = [](const Feed& feed) { return feed.answered() && !feed.subscription->has_room(); };
  return std::ranges::any_of(feeds_, &Feed::answered) && std::ranges::none_of(feeds_, is_full);
}

void ConsumeStream::resume() {
  flow_ = ConsumeListener::Flow::open;
  for (const Feed& feed : feeds_) {
    if (feed.subscription && (!feed.events || feed.events->reopen())) feed.subscription->resume();
  }
}

// Moves on to `stage`, and runs action(subscription) for each partition that has answered.
template <class Action>
void ConsumeStream::part(Stage stage, Action action) {
  context_->check_thread();
  if (stage_ >= stage) return;
  const bool was_consuming = std::exchange(stage_, stage) == Stage::consuming;
  for (std::uint32_t partition = 0; partition < feeds_.size(); ++partition) {
    Feed& feed = feeds_[partition];
    if (!feed.subscription) continue;
    if (merger_ && !feed.answered()) {
      std::exchange(feed.subscription, nullptr)->cancel();
      continue;
    }
    // The consumer may be lost, and the partition can charge only a message that it is known to have held
    // alone.
    if (was_consuming && merger_ && merger_->holds_only_one_range_of(partition))
      feed.subscription->settle({.max_in_flight = 1});
    action(*feed.subscription);
  }
  end_if_parted();
}

void ConsumeStream::stop() {
  part(Stage::stopping, [](PartitionSubscription& subscription) { subscription.stop(); });
}

void ConsumeStream::leave(Departure departure) {
  part(Stage::leaving, [departure](PartitionSubscription& subscription) { subscription.leave(departure); });
}

void ConsumeStream::shut_down() {
  if (merger_ || stage_ != Stage::consuming || !std::ranges::any_of(feeds_, &Feed::answered))
    return end(shutting_down());
  outcome_ = shutting_down();
  part(Stage::stopping, [](PartitionSubscription& subscription) { subscription.shut_down(); });
}

void ConsumeStream::feed_ended(std::uint32_t partition, const Outcome& outcome) {
  if (merger_) drain(partition);
  if (stage_ == Stage::ended) return;
  Feed& feed = feeds_[partition];
  const bool answered = feed.answered();
  if (feed.subscription) std::exchange(feed.subscription, nullptr)->cancel();
  feed.events.reset();
  if (stage_ != Stage::consuming && (!outcome || (merger_ && !answered))) return end_if_parted();

  Refusal refusal = explain(*context_, queue_, partition, outcome.value_or(moved(queue_->config->name)));
  answered || stage_ != Stage::consuming ? end(std::move(refusal)) : retry(partition, refusal);
}

void ConsumeStream::retry(std::uint32_t partition, const Refusal& refusal) {
  if (merger_) merger_->close(partition);
  tell_partitions();
  const auto again = [self = shared_from_this(), partition] { self->connect(partition); };
  if (context_->retry_after_move(refusal, again)) return;
  feeds_[partition].state = Feed::State::unreachable;
  const bool may_pass = refusal.reason == Reason::owner_unavailable || refusal.reason == Reason::moved ||
                        refusal.reason == Reason::queue_damaged;
  if (!may_pass ||
      std::ranges::all_of(feeds_, [](const Feed& feed) { return feed.state == Feed::State::unreachable; }))
    return end(refusal);
  context_->after(partition_retry, again);
}

void ConsumeStream::end_if_parted() {
  if (std::ranges::none_of(feeds_, [](const Feed& feed) { return feed.subscription != nullptr; }))
    return end(outcome_);
  const auto has_stopped = [](const Feed& feed) {
    return !feed.subscription || feed.state == Feed::State::stopped;
  };
  if (!merger_ || stage_ != Stage::stopping || !std::ranges::all_of(feeds_, has_stopped)) return;
  stage_ = Stage::stopped;
  listener_->notify(notice::Stopped());
  listener_->flush();
}

void ConsumeStream::end(Outcome outcome) {
  if (stage_ == Stage::ended) return;
  // From the revocations, the consumer can tell which of its last acks have come too late.
  if (merger_ && outcome) {
    for (const TagRange tags : merger_->held()) listener_->notify(notice::Revoked{tags});
    listener_->flush();
  }
  const Finished ended = std::move(ended_);
  cancel();
  ended(std::move(outcome));
}

void ConsumeStream::cancel() {
  stage_ = Stage::ended;
  for (Feed& feed : feeds_) {
    if (feed.subscription) std::exchange(feed.subscription, nullptr)->cancel();
    feed.events.reset();
  }
  listener_.reset();
  ended_ = nullptr;
}

void ConsumeStream::drain(std::uint32_t partition) {
  const Feed& feed = feeds_[partition];
  if (!feed.subscription) return;
  const auto deliver = [&](const OwnedDelivery& kept) {
    Delivery delivery = kept.view();
    if (merger_->translate(partition, delivery) &&
        listener_->deliver(delivery) == ConsumeListener::Flow::full)
      flow_ = ConsumeListener::Flow::full;
  };
  for (const EventBuffer::Event& event : feed.events->take())
    std::visit(Overloaded{deliver, [&](const Notice& notice) { take(partition, notice); }}, event);
  if (flow_ == ConsumeListener::Flow::open && feed.events->reopen()) feed.subscription->resume();
  tell_partitions();
  listener_->flush();
  if (stage_ == Stage::stopping) end_if_parted();
}

void ConsumeStream::take(std::uint32_t partition, const Notice& notice) {
  Feed& feed = feeds_[partition];
  if (std::holds_alternative<notice::Subscribed>(notice)) {
    if (std::ranges::none_of(feeds_, &Feed::answered)) listener_->notify(notice);
    feed.state = Feed::State::subscribed;
  } else if (std::holds_alternative<notice::Stopped>(notice)) {
    feed.state = Feed::State::stopped;
  }
  merger_->translate(partition, notice, [this](const Notice& translated) { listener_->notify(translated); });
}

void ConsumeStream::tell_partitions() {
  if (!merger_ || stage_ != Stage::consuming) return;
  merger_->flush([this](std::uint32_t partition, Settlement settlement) {
    if (const auto& subscription = feeds_[partition].subscription)
      subscription->settle(std::move(settlement));
  });
}

}  // namespace fairlane::service
