#include "server/runtime/encoding/queue_snapshot.hpp"

#include <algorithm>

#include "common/fields.hpp"

namespace fairlane::runtime {
namespace {

enum : std::uint32_t { snapshot_next_id = 1, snapshot_producer, snapshot_batch };
enum : std::uint32_t {
  batch_client = 1,
  batch_source,
  batch_first_id,
  batch_publish_time,
  // Relative to the time of the snapshot, so negative unless the messages are delayed.
  batch_ready_in,
  // Packed as (group, failures, delivered before).
  batch_histories,
  batch_messages,
  // Never zero when present. Snapshots from version 1 lack this field.
  batch_age,
  batch_failure,
};
enum : std::uint32_t {
  failure_group = 1,
  failure_first_id,
  failure_count,
  // Relative to the time of the snapshot. Zero if the retry need not wait.
  failure_retry_in,
  failure_reason,
};

std::string encode_failure(model::GroupNumber group, const core::FailedSpan& failed, model::Time now) {
  std::string bytes;
  wire::put(bytes, failure_group, group);
  wire::put(bytes, failure_first_id, failed.span.first.value);
  wire::put(bytes, failure_count, failed.span.count);
  if (failed.retry_at > now) wire::put(bytes, failure_retry_in, (*failed.retry_at - now).count());
  wire::put(bytes, failure_reason, failed.reason);
  return bytes;
}

void load_failure(const wire::Fields& fields, core::TransferBatch& batch, model::Time now) {
  for (core::TransferBatch::History& history : batch.histories) {
    if (history.group != fields.number(failure_group)) continue;
    history.last_failures.push_back(
        {{{fields.number(failure_first_id)}, fields.number(failure_count), history.failures},
         now + model::Duration(fields.number(failure_retry_in)),
         std::string(fields.bytes(failure_reason))});
  }
}

std::string encode_batch(const core::TransferBatch& batch, const model::Now& now) {
  const model::Run& run = *batch.slice.run;
  std::string bytes;
  std::string histories;
  for (const core::TransferBatch::History& history : batch.histories) {
    for (const std::uint32_t number : {history.group, history.failures, history.delivered_before ? 1U : 0U})
      wire::pack(histories, number);
    for (const core::FailedSpan& failed : history.last_failures)
      wire::put(bytes, batch_failure, encode_failure(history.group, failed, now.steady));
  }
  wire::put(bytes, batch_client, batch.client);
  wire::put(bytes, batch_source, batch.source);
  wire::put(bytes, batch_first_id, batch.slice.first_id().value);
  wire::put(bytes, batch_publish_time, model::Duration(run.publish_time.time_since_epoch()).count());
  wire::put(bytes, batch_ready_in, (run.ready_at - now.steady).count());
  wire::put(bytes, batch_age, std::max(now.steady - batch.published, model::Duration(1)).count());
  wire::put(bytes, batch_histories, histories);
  wire::put(bytes, batch_messages, run.encoded(batch.slice.begin, batch.slice.end));
  return bytes;
}

void load_batch(std::string_view bytes, core::Queue& queue, const NodeMemory& memory, const model::Now& now) {
  const wire::Fields fields(bytes);
  const std::string_view messages = fields.bytes(batch_messages);
  std::vector<std::uint32_t> ends;
  wire::Reader reader(messages);
  for (wire::Field field; reader.next(field);)
    ends.push_back(static_cast<std::uint32_t>(reader.position() - messages.data()));
  const model::RunRef run = model::Run::create(
      memory.allocate(model::Run::allocation_size(ends.size(), messages.size())), ends, messages);
  run->first_id = {fields.number(batch_first_id)};
  run->publish_time = model::WallTime(model::Duration(fields.number(batch_publish_time)));
  run->ready_at = now.steady + model::Duration(fields.number(batch_ready_in));

  const model::Duration age = fields.number(batch_age) != 0
                                  ? model::Duration(fields.number(batch_age))
                                  : std::max<model::Duration>(now.wall - run->publish_time, {});

  core::TransferBatch batch{
      fields.bytes(batch_client), fields.bytes(batch_source), {run.get(), 0, run->count()}, now.steady - age};
  wire::for_each_tuple<3>(fields.bytes(batch_histories), [&](const auto& numbers) {
    batch.histories.push_back({static_cast<model::GroupNumber>(numbers[0]),
                               static_cast<std::uint32_t>(numbers[1]), numbers[2] != 0});
  });
  wire::for_each_entry(bytes, batch_failure,
                       [&](std::string_view entry) { load_failure(wire::Fields(entry), batch, now.steady); });
  queue.import_messages(batch, now);
}

}  // namespace

std::string export_snapshot(const core::Queue& queue, const model::Now& now) {
  std::string snapshot;
  wire::put(snapshot, snapshot_next_id, queue.next_id().value);
  queue.producers().for_each(
      [&](std::string_view client, std::string_view id, core::Producers::Position position) {
        std::string producer;
        wire::put(producer, 1, client);
        wire::put(producer, 2, id);
        wire::put(producer, 3, position.sequence);
        wire::put(producer, 4, position.messages);
        wire::put(snapshot, snapshot_producer, producer);
      });
  queue.export_messages([&](const core::TransferBatch& batch) {
    wire::put(snapshot, snapshot_batch, encode_batch(batch, now));
  });
  return snapshot;
}

void import_snapshot(std::string_view snapshot, core::Queue& queue, const NodeMemory& memory,
                     const model::Now& now) {
  core::Producers producers(UINT32_MAX);
  wire::for_each_entry(snapshot, snapshot_producer, [&](std::string_view entry) {
    const wire::Fields producer(entry);
    producers.set(producer.bytes(1), producer.bytes(2), {producer.number(3), producer.number(4)});
  });
  queue.resume_from({wire::Fields(snapshot).number(snapshot_next_id)}, producers);
  wire::for_each_entry(snapshot, snapshot_batch,
                       [&](std::string_view entry) { load_batch(entry, queue, memory, now); });
}

}  // namespace fairlane::runtime
