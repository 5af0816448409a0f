#include "server/service/context.hpp"

namespace fairlane::service {
namespace {

constexpr std::chrono::milliseconds move_retry{10};
constexpr std::chrono::seconds move_patience{5};

}  // namespace

void Context::close() {
  check_thread();
  closed_ = true;
  for (const auto& pending : std::exchange(pending_, {})) pending->cancel();
}

void Context::track(std::shared_ptr<Pending> pending) {
  check_thread();
  FAIRLANE_CHECK(!closed_);
  std::erase_if(pending_, [](const auto& earlier) { return earlier->finished(); });
  pending_.push_back(std::move(pending));
}

bool Context::retry_after_move(const Refusal& refusal, EventLoop::Task again) {
  // The broker that has forwarded a call retries it, as only that one looks for the new owner.
  if (refusal.reason != Reason::moved || caller.target || !worker.serving) return false;
  const Time now = std::chrono::steady_clock::now();
  // A stream may meet another move much later.
  if (!retry_until_ || now > *retry_until_ + move_patience) retry_until_ = now + move_patience;
  if (now >= *retry_until_) return false;
  after(move_retry, std::move(again));
  return true;
}

EventLoop::Task Context::unless_closed(EventLoop::Task task) {
  return [self = shared_from_this(), task = std::move(task)] {
    if (!self->closed_) task();
  };
}

EventLoop::Task Context::after(Duration delay, EventLoop::Task task) {
  check_thread();
  return loop_->after(delay, unless_closed(std::move(task)));
}

void Context::post(EventLoop::Task task) { loop_->post(unless_closed(std::move(task))); }

void Context::check_ownership() {
  post([this] {
    // A check may end the call, which empties the list.
    for (const auto& pending : std::vector(pending_)) pending->check_ownership();
  });
}

}  // namespace fairlane::service
