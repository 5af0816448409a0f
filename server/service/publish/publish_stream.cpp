#include "server/service/publish/publish_stream.hpp"

#include <bit>

#include "server/service/publish/split.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {

std::shared_ptr<PublishStream> PublishStream::open(const ContextRef& context, std::function<void()> changed) {
  auto stream = std::make_shared<PublishStream>(context, std::move(changed));
  context->track(stream);
  return stream;
}

PublishStream::PublishStream(ContextRef context, std::function<void()> changed)
    : context_(std::move(context)), changed_(std::move(changed)), next_bytes_(context_->account) {}

void PublishStream::send(const PublishRequestRef& request) {
  context_->check_thread();
  if (is_for_current_queue(*request)) return forward(request);
  next_ = request;
  next_bytes_.set(request->encoded.size());
  std::unique_lock lock(mutex_);
  stage_ = unconfirmed_.empty() ? Stage::resolving : Stage::draining;
  if (stage_ == Stage::draining) return;
  lock.unlock();
  switch_queue();
}

bool PublishStream::only_forwards() const {
  return queue_ && queue_->partitions.size() == 1 &&
         queue_->partitions.front().broker != context_->worker.catalog.broker_name();
}

bool PublishStream::try_pass_on(const PublishRequestRef& request) {
  context_->check_thread();
  if (!only_forwards() || !is_for_current_queue(*request)) return false;
  forward(request);
  return true;
}

void PublishStream::finish(Outcome outcome) {
  const std::lock_guard lock(mutex_);
  if (!wanted_outcome_) wanted_outcome_.emplace(std::move(outcome));
  advance();
}

PublishStream::State PublishStream::state() const {
  const std::lock_guard lock(mutex_);
  const auto has_room = [](const RouteRef& route) {
    return !route->refusal && (!route->publisher || route->publisher->has_room());
  };
  return {totals_, stage_ == Stage::forwarding && !wanted_outcome_ && std::ranges::all_of(routes_, has_room),
          outcome_};
}

// The context cancels the publishers.
void PublishStream::cancel() {
  next_.reset();
  next_bytes_.set(0);
  const std::lock_guard lock(mutex_);
  for (const RouteRef& route : routes_) route->publisher.reset();
  if (!outcome_) outcome_.emplace();
}

// A queue that was created anew, or whose partitions have moved, counts as another one.
bool PublishStream::is_for_current_queue(const PublishRequest& request) {
  if (!queue_ || queue_->config->name != request.queue) return false;
  const std::uint64_t version = context_->worker.catalog.version();
  if (catalog_version_ == version) return true;
  const EntryRef current = latest(*context_, queue_);
  if (!current ||
      !std::ranges::equal(current->partitions, queue_->partitions, {}, &Placement::epoch, &Placement::epoch))
    return false;
  catalog_version_ = version;
  return true;
}

void PublishStream::switch_queue() {
  queue_.reset();
  std::unique_lock lock(mutex_);
  if (outcome_) return;
  const std::vector<RouteRef> old_routes = std::exchange(routes_, {});
  lock.unlock();
  for (const RouteRef& route : old_routes) {
    if (route->publisher) std::exchange(route->publisher, nullptr)->close();
  }
  catalog_version_ = context_->worker.catalog.version();
  resolve(context_, Right::publish, next_->queue, IfMissing::create,
          [self = shared_from_this(), this](Result<EntryRef> queue) {
            const PublishRequestRef request = std::exchange(next_, nullptr);
            next_bytes_.set(0);
            std::unique_lock resolved(mutex_);
            if (!queue.ok() && !outcome_) outcome_.emplace(queue.refusal());
            if (queue.ok()) queue_ = *queue;
            while (queue_ && routes_.size() < queue_->partitions.size())
              routes_.push_back(std::make_shared<Route>());
            resolved.unlock();
            if (queue_) forward(request);
            changed_();
          });
}

void PublishStream::forward(const PublishRequestRef& request) {
  const auto parts = split(*request, context_->caller, routes_.size());
  std::unique_lock lock(mutex_);
  stage_ = Stage::forwarding;
  if (outcome_) return;
  if (!parts.ok()) {
    wanted_outcome_.emplace(parts.refusal());
    return advance();
  }
  std::uint64_t& partitions = unconfirmed_.emplace_back(0);
  for (const RequestPart& part : *parts) {
    partitions |= std::uint64_t{1} << part.partition;
    ++routes_[part.partition]->sent;
  }
  // Sending may wait for a shard, which may be waiting for the lock. Only this thread replaces routes and
  // publishers.
  lock.unlock();
  for (const RequestPart& part : *parts) {
    const RouteRef& route = routes_[part.partition];
    if (route->refusal) continue;
    if (!route->publisher) connect(part.partition, route);
    if (route->publisher) route->publisher->send(request, part.batches_of(*request));
  }
}

void PublishStream::connect(std::uint32_t partition, const RouteRef& route) {
  const auto self = shared_from_this();
  const auto ended = context_->on_loop(
      [self, partition, route](Refusal refusal) { self->end(partition, route, std::move(refusal)); });
  const auto opened = open_partition(context_, *queue_, partition);
  if (!opened.ok()) return ended(opened.refusal());
  auto publisher = (*opened)->open_publisher(
      WhenFull::pause, [self, route, ended](const PublishTotals& confirmed, const Refusal* refusal) {
        self->progress(*route, confirmed);
        if (refusal != nullptr) ended(*refusal);
      });
  const std::lock_guard lock(mutex_);
  route->publisher = std::move(publisher);
}

void PublishStream::progress(Route& route, const PublishTotals& confirmed) {
  {
    const std::lock_guard lock(mutex_);
    if (outcome_) return;
    const PublishTotals before = std::exchange(route.confirmed, confirmed);
    totals_.messages += confirmed.messages - before.messages;
    totals_.duplicates += confirmed.duplicates - before.duplicates;
    advance();
  }
  changed_();
}

// A route that has nothing left to confirm is opened again when it is needed.
void PublishStream::end(std::uint32_t partition, const RouteRef& route, Refusal refusal) {
  if (partition >= routes_.size() || routes_[partition] != route) return;
  refusal = explain(*context_, queue_, partition, std::move(refusal));
  if (route->publisher) route->publisher->cancel();
  {
    const std::lock_guard lock(mutex_);
    route->refusal = std::move(refusal);
    if (route->sent == route->counted) {
      route->publisher.reset();
      routes_[partition] = std::make_shared<Route>();
    }
    advance();
  }
  changed_();
}

template <class Predicate>
bool PublishStream::all_routes(std::uint64_t partitions, Predicate holds) {
  for (; partitions != 0; partitions &= partitions - 1) {
    if (!holds(static_cast<std::uint32_t>(std::countr_zero(partitions)))) return false;
  }
  return true;
}

void PublishStream::advance() {
  if (outcome_) return;
  const auto has_confirmed = [&](std::uint32_t partition) {
    return routes_[partition]->confirmed.requests > routes_[partition]->counted;
  };
  const auto count = [&](std::uint32_t partition) {
    const RouteRef& route = routes_[partition];
    // It had confirmed all that it was sent before it ended, and only others were late.
    if (++route->counted == route->sent && route->refusal)
      context_->post([self = shared_from_this(), partition, route, why = *route->refusal] {
        self->end(partition, route, why);
      });
    return true;
  };
  for (; !unconfirmed_.empty() && all_routes(unconfirmed_.front(), has_confirmed); unconfirmed_.pop_front()) {
    all_routes(unconfirmed_.front(), count);
    ++totals_.requests;
  }
  // What several partitions have stored of a request is not its first messages.
  totals_.partly_stored = routes_.size() == 1 ? routes_.front()->confirmed.partly_stored : 0;

  if (!unconfirmed_.empty()) return end_if_refused();
  // Only a shutdown can come while a request waits for its queue, and that request is then dropped.
  if (wanted_outcome_) outcome_ = wanted_outcome_;
  if (stage_ != Stage::draining) return;
  stage_ = Stage::resolving;
  context_->post([self = shared_from_this()] { self->switch_queue(); });
}

// The requests before the one that a partition has refused are still confirmed.
void PublishStream::end_if_refused() {
  all_routes(unconfirmed_.front(), [&](std::uint32_t partition) {
    const RouteRef& culprit = routes_[partition];
    if (!culprit->refusal || culprit->confirmed.requests != culprit->counted) return true;
    const bool alone = std::ranges::all_of(
        routes_, [&](const RouteRef& route) { return route == culprit || route->sent == route->counted; });
    outcome_.emplace(alone ? *culprit->refusal : partly_stored(*culprit->refusal));
    return false;
  });
}

}  // namespace fairlane::service
