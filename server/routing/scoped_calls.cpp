// Purge, Peek, ResumeSource and Redrive.
#include <fmt/core.h>

#include "server/routing/scoped_call.hpp"

namespace fairlane::routing {
namespace {

class RoutedPurge final : public RoutedScoped<v1::PurgeRequest> {
 public:
  using RoutedScoped::RoutedScoped;

 private:
  void across_partitions() override {
    ask_in_scope(nullptr, [this](std::vector<Answer>& answers) {
      v1::PurgeResponse sum;
      Outcome refusal;
      for (Answer& answer : answers) {
        v1::PurgeResponse part;
        if (auto* why = std::get_if<model::Refusal>(&answer)) {
          refusal = std::move(*why);
        } else if (accepts(answer, part)) {
          sum.set_purged_messages(sum.purged_messages() + part.purged_messages());
        }
      }
      if (refusal && sum.purged_messages() != 0)
        refusal->message +=
            fmt::format("; {} message(s) of other partitions were purged", sum.purged_messages());
      refusal ? finish(std::move(refusal)) : reply(sum);
    });
  }
};

// In the order of the ids, so one partition after the other.
class RoutedPeek final : public RoutedScoped<v1::PeekRequest> {
 public:
  using RoutedScoped::RoutedScoped;

 private:
  static constexpr std::uint32_t usual_messages = 10;
  static constexpr std::uint32_t most_messages = 1000;
  static constexpr std::size_t most_bytes = 2 << 20;

  void across_partitions() override {
    left_ = request_.max_messages() == 0 ? usual_messages : std::min(request_.max_messages(), most_messages);
    const std::uint64_t first = request_.after_id() / model::ids_per_partition;
    for (const std::uint32_t partition : partitions_in_scope()) {
      if (partition >= first) todo_.push_back(partition);
    }
    request_.set_after_id(
        !todo_.empty() && todo_.front() == first ? request_.after_id() % model::ids_per_partition : 0);
    look();
  }

  void look() {
    if (todo_.empty() || left_ == 0) return reply(found_);
    request_.set_max_messages(left_);
    ask_one(todo_.front(), [this](Answer answer) {
      v1::PeekResponse part;
      if (!accepts(answer, part)) return;
      if (!found_.deliveries().empty() && found_.ByteSizeLong() + part.ByteSizeLong() > most_bytes)
        return reply(found_);
      request_.set_after_id(0);
      for (v1::Delivery& delivery : *part.mutable_deliveries()) {
        left_ -= std::min<std::uint32_t>(left_, delivery.messages_size());
        request_.set_after_id(delivery.first_id() + delivery.messages_size() - 1);
        delivery.set_first_id(delivery.first_id() + todo_.front() * model::ids_per_partition);
        *found_.add_deliveries() = std::move(delivery);
      }
      // An answer may be short for its size alone.
      if (part.deliveries().empty()) todo_.pop_front();
      look();
    });
  }

  std::deque<std::uint32_t> todo_;
  std::uint32_t left_ = 0;
  v1::PeekResponse found_;
};

class RoutedResume final : public RoutedScoped<v1::ResumeSourceRequest> {
 public:
  using RoutedScoped::RoutedScoped;

 private:
  void across_partitions() override { ask_and_pass_on(partitions_in_scope().front()); }
};

class RoutedRedrive final : public RoutedScoped<v1::RedriveRequest> {
 public:
  using RoutedScoped::RoutedScoped;

 private:
  void across_partitions() override {
    todo_ = partitions_in_scope();
    std::ranges::reverse(todo_);
    most_ = request_.max_messages();
    redrive_next();
  }

  void redrive_next() {
    const std::uint64_t moved = sum_.moved_messages();
    if (todo_.empty() || (most_ != 0 && moved >= most_)) return reply(sum_);
    if (most_ != 0) request_.set_max_messages(most_ - moved);
    ask_one(todo_.back(), [this, moved](Answer answer) {
      if (auto* refusal = std::get_if<model::Refusal>(&answer); refusal != nullptr && moved != 0)
        refusal->message += fmt::format("; {} message(s) of other partitions had been moved", moved);
      v1::RedriveResponse part;
      if (!accepts(answer, part)) return;
      sum_.set_moved_messages(moved + part.moved_messages());
      todo_.pop_back();
      redrive_next();
    });
  }

  std::vector<std::uint32_t> todo_;
  std::uint64_t most_ = 0;
  v1::RedriveResponse sum_;
};

}  // namespace

CallRef route_purge(Router& router, Setup setup) {
  return std::make_shared<RoutedPurge>(router, std::move(setup), frontend::method_named("Purge"));
}
CallRef route_peek(Router& router, Setup setup) {
  return std::make_shared<RoutedPeek>(router, std::move(setup), frontend::method_named("Peek"));
}
CallRef route_resume_source(Router& router, Setup setup) {
  return std::make_shared<RoutedResume>(router, std::move(setup), frontend::method_named("ResumeSource"));
}
CallRef route_redrive(Router& router, Setup setup) {
  return std::make_shared<RoutedRedrive>(router, std::move(setup), frontend::method_named("Redrive"));
}

}  // namespace fairlane::routing
