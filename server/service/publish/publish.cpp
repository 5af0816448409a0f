#include "server/service/publish/publish.hpp"

#include "server/service/publish/split.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {
namespace {

void publish_part(Partition& partition, const PublishRequestRef& request, Batches batches,
                  Done<PublishTotals> done) {
  const auto publisher = partition.open_publisher(
      WhenFull::refuse,
      [done = std::move(done)](const PublishTotals& confirmed, const Refusal* refusal) mutable {
        if (!done || (confirmed.requests == 0 && refusal == nullptr)) return;
        std::exchange(done, nullptr)(confirmed.requests != 0 ? Result<PublishTotals>(confirmed) : *refusal);
      });
  publisher->send(request, batches);
  publisher->close();
}

Result<PublishTotals> add_up(const std::vector<Result<PublishTotals>>& answers) {
  const auto stored_nothing = [](const Result<PublishTotals>& answer) {
    return !answer.ok() && answer.refusal().reason != Reason::owner_unavailable &&
           answer.refusal().reason != Reason::disk_failed;
  };
  PublishTotals sum{.requests = 1};
  for (const Result<PublishTotals>& answer : answers) {
    if (!answer.ok())
      return answers.size() == 1 || std::ranges::all_of(answers, stored_nothing)
                 ? answer.refusal()
                 : partly_stored(answer.refusal());
    sum.messages += answer->messages;
    sum.duplicates += answer->duplicates;
  }
  return sum;
}

}  // namespace

void publish(const ContextRef& context, const PublishRequestRef& request, const Done<PublishTotals>& done) {
  // The request stays in memory for as long as it may have to be sent, or sent again.
  const auto held = std::make_shared<HeldBytes>(context->account);
  held->set(request->encoded.size());
  resolve(context, Right::publish, request->queue, IfMissing::create,
          and_then(done, [context, request, held, done](const EntryRef& queue) {
            auto parts = split(*request, context->caller, queue->partitions.size());
            if (!parts.ok()) return done(parts.refusal());
            std::vector<std::uint32_t> numbers;
            for (const RequestPart& part : *parts) numbers.push_back(part.partition);
            const auto question = [&](std::size_t index) -> Question<PublishTotals> {
              return [request, held, part = std::move((*parts)[index])](Partition& partition,
                                                                        Done<PublishTotals> stored) {
                publish_part(partition, request, part.batches_of(*request), std::move(stored));
              };
            };
            ask_each<PublishTotals>(context, queue, numbers, question,
                                    [done](const auto& answers) { done(add_up(answers)); });
          }));
}

}  // namespace fairlane::service
