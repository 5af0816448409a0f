#include "server/runtime/local_partitions.hpp"

#include <future>
#include <thread>

#include "server/runtime/encoding/queue_snapshot.hpp"
#include "server/runtime/shard.hpp"

namespace fairlane::runtime {
namespace {

constexpr std::chrono::milliseconds last_commit_poll{1};

// Runs action(shard) on the queue's shard, and waits for its result.
template <class Action>
auto on_shard_of(const QueueRef& queue, Action action) {
  std::packaged_task<std::invoke_result_t<Action, Shard&>(Shard&)> task(std::move(action));
  auto result = task.get_future();
  queue->shard.post(std::move(task));
  return result.get();
}

}  // namespace

QueueRef LocalPartitions::create(const model::QueueConfig& config, std::string_view snapshot) {
  QueueRef queue = broker_.register_queue(config, broker_.disk_.create(config));
  if (!snapshot.empty()) {
    on_shard_of(queue, [&](Shard& shard) {
      if (core::Queue* state = shard.open(queue))
        import_snapshot(snapshot, *state, shard.memory(), shard.now());
    });
  }
  Broker::start(queue);
  return queue;
}

QueueRef LocalPartitions::open(const std::string& name) {
  Disk::RecoveredQueue found = broker_.disk_.recover(name);
  QueueRef queue = broker_.register_queue(found.config, found.files);
  Broker::restore(queue, found);
  Broker::start(queue);
  return queue;
}

model::Outcome LocalPartitions::reconfigure(const QueueRef& queue, const model::QueueConfig& config) {
  const auto outcome = std::make_shared<std::promise<model::Outcome>>();
  broker_.reconfigure(queue, config,
                      [outcome](model::Outcome refusal) { outcome->set_value(std::move(refusal)); });
  return outcome->get_future().get();
}

std::uint64_t LocalPartitions::stop_consumers(const QueueRef& queue) {
  return on_shard_of(queue, [&](Shard& shard) -> std::uint64_t {
    core::Queue* state = shard.open(queue);
    if (state == nullptr) return 0;
    state->stop_consumers();
    return state->totals().in_flight_messages;
  });
}

void LocalPartitions::close(const QueueRef& queue, const model::Refusal& why, std::string* snapshot) {
  // The revocations get a cycle of their own, because a call that ends drops what it has not sent yet.
  on_shard_of(queue, [&](Shard& shard) {
    if (core::Queue* state = shard.open(queue)) state->revoke_held();
  });
  on_shard_of(queue, [&](Shard& shard) {
    const core::Queue* state = snapshot != nullptr ? shard.open(queue) : nullptr;
    if (state != nullptr) *snapshot = export_snapshot(*state, shard.now());
    shard.close(queue, why);
  });
  broker_.unregister_queue(queue);
  while (!on_shard_of(queue, [&](Shard&) { return Shard::is_fully_closed(*queue); }))
    std::this_thread::sleep_for(last_commit_poll);
  const auto closed = std::make_shared<std::promise<void>>();
  queue->files->close([closed] { closed->set_value(); });
  closed->get_future().wait();
}

}  // namespace fairlane::runtime
