#include "server/service/admin/backlog.hpp"

#include <deque>

#include <fmt/core.h>

#include "server/model/partition_names.hpp"
#include "server/service/admin/scoped.hpp"

namespace fairlane::service {
namespace {

using Numbers = std::vector<std::uint32_t>;
using Deliveries = std::vector<OwnedDelivery>;

constexpr std::uint32_t default_peek_messages = 10;
constexpr std::uint32_t max_peek_messages = 1000;
constexpr std::size_t max_peek_bytes = 2 << 20;

// Goes through the partitions one after the other, as their ids do.
class Peek : public std::enable_shared_from_this<Peek> {
 public:
  Peek(ContextRef context, EntryRef queue, const Numbers& partitions, PeekRequest request,
       Done<Deliveries> done)
      : context_(std::move(context)),
        queue_(std::move(queue)),
        request_(std::move(request)),
        done_(std::move(done)) {
    const std::uint64_t first = queue_->partitions.size() == 1 ? 0 : request_.after.value / ids_per_partition;
    std::ranges::copy_if(partitions, std::back_inserter(partitions_),
                         [&](std::uint32_t number) { return number >= first; });
    const bool within_first = !partitions_.empty() && partitions_.front() == first;
    request_.after = {within_first ? request_.after.value - first * ids_per_partition : 0};
  }

  void look() {
    if (partitions_.empty() || request_.most == 0) return done_(std::move(found_));
    const auto question = [asked = request_](Partition& partition, Done<Deliveries> seen) {
      partition.peek(asked, std::move(seen));
    };
    ask<Deliveries>(context_, queue_, partitions_.front(), question,
                    context_->on_loop(and_then(done_, std::bind_front(&Peek::add, shared_from_this()))));
  }

 private:
  void add(Deliveries part) {
    for (const OwnedDelivery& delivery : part) bytes_ += delivery.view().size();
    if (!found_.empty() && bytes_ > max_peek_bytes) return done_(std::move(found_));
    request_.after = {};
    for (OwnedDelivery& delivery : part) {
      const std::uint32_t count = delivery.view().count();
      request_.most -= std::min(request_.most, count);
      request_.after = delivery.view().first_id + (count - 1);
      delivery.offset_ids(partitions_.front() * ids_per_partition);
      found_.push_back(std::move(delivery));
    }
    // An answer may be short for its size alone, and then the next partition must not follow it.
    if (part.empty() || queue_->partitions.size() == 1) partitions_.pop_front();
    look();
  }

  const ContextRef context_;
  const EntryRef queue_;
  PeekRequest request_;
  const Done<Deliveries> done_;
  std::deque<std::uint32_t> partitions_;
  Deliveries found_;
  std::size_t bytes_ = 0;
};

void redrive_each(const ContextRef& context, const EntryRef& queue, Numbers partitions,
                  const RedriveRequest& request, std::uint64_t moved, const Done<std::uint64_t>& done) {
  if (partitions.empty() || (request.most != 0 && moved >= request.most)) return done(moved);
  RedriveRequest rest = request;
  if (rest.most != 0) rest.most -= moved;
  const std::uint32_t first = partitions.front();
  partitions.erase(partitions.begin());
  const auto next = [=](Result<std::uint64_t> more) {
    if (more.ok()) return redrive_each(context, queue, partitions, request, moved + *more, done);
    if (moved != 0)
      more.refusal().message += fmt::format("; {} message(s) of other partitions had been moved", moved);
    done(std::move(more));
  };
  ask<std::uint64_t>(
      context, queue, first,
      [rest](Partition& partition, Done<std::uint64_t> count) { partition.redrive(rest, std::move(count)); },
      context->on_loop(next));
}

Question<std::uint64_t> purge_question(const Scope& scope) {
  return
      [scope](Partition& partition, Done<std::uint64_t> count) { partition.purge(scope, std::move(count)); };
}

Outcome check_redrive_target(const Context& context, const std::string& queue, const std::string& target) {
  if (target.empty()) return std::nullopt;
  if (target == queue) return invalid("to_queue is the queue that the messages are in");
  if (auto refusal = check_name("queue", target)) return refusal;
  return context.rights.check(Right::publish, target);
}

}  // namespace

void purge(const ContextRef& context, const std::string& queue, const Scope& scope,
           const Done<std::uint64_t>& done) {
  const auto add_up = [done](const std::vector<Result<std::uint64_t>>& answers) {
    std::uint64_t sum = 0;
    Outcome refusal;
    for (const auto& answer : answers) answer.ok() ? void(sum += *answer) : void(refusal = answer.refusal());
    if (!refusal) return done(sum);
    if (sum != 0) refusal->message += fmt::format("; {} message(s) of other partitions were purged", sum);
    done(*refusal);
  };
  with_scope(context, queue, scope, {}, done, [=](const EntryRef& found, const Numbers& partitions) {
    ask_each<std::uint64_t>(
        context, found, partitions, [scope](std::size_t) { return purge_question(scope); }, add_up);
  });
}

void redrive(const ContextRef& context, const std::string& queue, const RedriveRequest& request,
             const Done<std::uint64_t>& done) {
  with_scope(context, queue, request.scope, check_redrive_target(*context, queue, request.to_queue), done,
             [=](const EntryRef& found, const Numbers& partitions) {
               redrive_each(context, found, partitions, request, 0, done);
             });
}

void peek(const ContextRef& context, const std::string& queue, PeekRequest request,
          const Done<Deliveries>& done) {
  request.most = request.most == 0 ? default_peek_messages : std::min(request.most, max_peek_messages);
  with_scope(context, queue, request.scope, {}, done, [=](const EntryRef& found, const Numbers& partitions) {
    std::make_shared<Peek>(context, found, partitions, request, done)->look();
  });
}

void resume_source(const ContextRef& context, const std::string& queue, const Scope& scope, bool skip,
                   const Done<Nothing>& done) {
  const Outcome mistake =
      scope.source.empty() ? Outcome(invalid("name the client and the source to resume")) : std::nullopt;
  with_scope(context, queue, scope, mistake, done, [=](const EntryRef& found, const Numbers& partitions) {
    ask<Nothing>(
        context, found, partitions.front(),
        [scope, skip](Partition& partition, Done<Nothing> resumed) {
          partition.resume_source(scope, skip, std::move(resumed));
        },
        done);
  });
}

}  // namespace fairlane::service
