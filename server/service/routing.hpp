// Finding a queue, and reaching its partitions wherever they are. These run on the call's loop.
#pragma once

#include <numeric>
#include <vector>

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

enum class IfMissing : std::uint8_t { refuse, create };

// Checks the name and the right, and finds the queue. A forwarded call gets a queue that has only its target
// partition. `done` runs on the loop, maybe at once.
void resolve(const ContextRef& context, Right right, std::string_view queue, IfMissing if_missing,
             Done<EntryRef> done);
// Calls `then` once this broker has acted on that revision of the catalog, or has waited some seconds for it.
void when_applied(const ContextRef& context, std::uint64_t revision, const EventLoop::Task& then);
// `done` runs on the loop.
void change_catalog(const ContextRef& context, Catalog::Edit edit, Catalog::Confirm confirm, Finished done);

// The same queue as the catalog has it now, or null if it has been deleted.
EntryRef latest(const Context& context, const EntryRef& queue);
// The one that has this broker's partitions.
PartitionHost& host_of(const Context& context, std::string_view broker);
Result<std::unique_ptr<Partition>> open_partition(const ContextRef& context, const QueueEntry& queue,
                                                  std::uint32_t number);
// Turns a partition's refusal into one for the client, which names the partition's broker if that is at
// fault.
Refusal explain(const Context& context, const EntryRef& queue, std::uint32_t number, Refusal refusal);

// Calls one method of a partition.
template <class T>
using Question = std::function<void(Partition&, Done<T>)>;

// Asks the partition, and asks again if it is just moving. A value comes on any thread, and a refusal on the
// loop.
template <class T>
void ask(const ContextRef& context, const EntryRef& queue, std::uint32_t number, const Question<T>& question,
         Done<T> done) {
  // The question may hold a large request, so it is kept only where partitions can move.
  const Question<T> again = context->worker.catalog.clustered() ? question : nullptr;
  const EntryRef current = latest(*context, queue);
  const auto answered = [context, current = current ? current : queue, number, again,
                         done = std::move(done)](Result<T> answer) {
    if (answer.ok()) return done(std::move(answer));
    context->post([=, cause = std::move(answer.refusal())] {
      Refusal refusal = explain(*context, current, number, cause);
      if (!again || !context->retry_after_move(refusal, [=] { ask(context, current, number, again, done); }))
        done(std::move(refusal));
    });
  };
  if (!current) return answered(deleted(queue->config->name));
  const auto partition = open_partition(context, *current, number);
  partition.ok() ? question(**partition, answered) : answered(partition.refusal());
}

// Asks several at once, with question(index in `numbers`). The answers are in the same order. With one
// partition they come as from ask(), and otherwise on the loop.
template <class T>
void ask_each(const ContextRef& context, const EntryRef& queue, const std::vector<std::uint32_t>& numbers,
              const std::function<Question<T>(std::size_t)>& question,
              std::function<void(std::vector<Result<T>>&)> then) {
  struct Gathering {
    std::vector<Result<T>> answers;
    std::size_t missing;
    std::function<void(std::vector<Result<T>>&)> then;
  };
  const auto all = std::make_shared<Gathering>(
      Gathering{std::vector<Result<T>>(numbers.size()), numbers.size(), std::move(then)});
  for (std::size_t i = 0; i < numbers.size(); ++i) {
    const auto take = [all, i](Result<T> answer) {
      all->answers[i] = std::move(answer);
      if (--all->missing == 0) all->then(all->answers);
    };
    ask(context, queue, numbers[i], question(i),
        numbers.size() == 1 ? Done<T>(take) : context->on_loop(take));
  }
}

inline std::vector<std::uint32_t> all_partitions(const QueueEntry& queue) {
  std::vector<std::uint32_t> numbers(queue.partitions.size());
  std::iota(numbers.begin(), numbers.end(), 0);
  return numbers;
}

// The partition of a source. It is documented, so it never changes.
std::uint32_t partition_of(std::string_view client, std::string_view source, std::size_t partitions);

}  // namespace fairlane::service
