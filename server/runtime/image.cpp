#include "server/runtime/image.hpp"

#include <algorithm>

#include "common/fields.hpp"

namespace fairlane::runtime {
namespace {

enum : std::uint32_t { image_next_id = 1, image_producer, image_parcel };
enum : std::uint32_t {
  parcel_client = 1,
  parcel_source,
  parcel_first_id,
  parcel_publish_time,
  // From now, and negative for most.
  parcel_ready_in,
  // Packed as (group, failures, handed out before).
  parcel_histories,
  parcel_messages,
  // Never zero. Version 1 lacks it.
  parcel_age,
  parcel_failure,
};
enum : std::uint32_t {
  failure_group = 1,
  failure_first_id,
  failure_count,
  // From now. Zero if it need not wait.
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

void load_failure(const wire::Fields& fields, core::TransferBatch& parcel, model::Time now) {
  for (core::TransferBatch::History& history : parcel.histories) {
    if (history.group != fields.number(failure_group)) continue;
    history.last_failures.push_back(
        {{{fields.number(failure_first_id)}, fields.number(failure_count), history.failures},
         now + model::Duration(fields.number(failure_retry_in)),
         std::string(fields.bytes(failure_reason))});
  }
}

std::string encode_parcel(const core::TransferBatch& parcel, const model::Now& now) {
  const model::Run& run = *parcel.slice.run;
  std::string bytes;
  std::string histories;
  for (const core::TransferBatch::History& history : parcel.histories) {
    for (const std::uint32_t number : {history.group, history.failures, history.handed_out_before ? 1U : 0U})
      wire::pack(histories, number);
    for (const core::FailedSpan& failed : history.last_failures)
      wire::put(bytes, parcel_failure, encode_failure(history.group, failed, now.steady));
  }
  wire::put(bytes, parcel_client, parcel.client);
  wire::put(bytes, parcel_source, parcel.source);
  wire::put(bytes, parcel_first_id, parcel.slice.first_id().value);
  wire::put(bytes, parcel_publish_time, model::Duration(run.publish_time.time_since_epoch()).count());
  wire::put(bytes, parcel_ready_in, (run.ready_at - now.steady).count());
  wire::put(bytes, parcel_age, std::max(now.steady - parcel.published, model::Duration(1)).count());
  wire::put(bytes, parcel_histories, histories);
  wire::put(bytes, parcel_messages, run.encoded(parcel.slice.begin, parcel.slice.end));
  return bytes;
}

void load_parcel(std::string_view bytes, core::Queue& queue, const NodeMemory& memory,
                 const model::Now& now) {
  const wire::Fields fields(bytes);
  const std::string_view messages = fields.bytes(parcel_messages);
  std::vector<std::uint32_t> ends;
  wire::Reader reader(messages);
  for (wire::Field field; reader.next(field);)
    ends.push_back(static_cast<std::uint32_t>(reader.position() - messages.data()));
  const model::RunRef run = model::Run::create(
      memory.allocate(model::Run::allocation_size(ends.size(), messages.size())), ends, messages);
  run->first_id = {fields.number(parcel_first_id)};
  run->publish_time = model::WallTime(model::Duration(fields.number(parcel_publish_time)));
  run->ready_at = now.steady + model::Duration(fields.number(parcel_ready_in));

  const model::Duration age = fields.number(parcel_age) != 0
                                  ? model::Duration(fields.number(parcel_age))
                                  : std::max<model::Duration>(now.wall - run->publish_time, {});

  core::TransferBatch parcel{fields.bytes(parcel_client),
                             fields.bytes(parcel_source),
                             {run.get(), 0, run->count()},
                             now.steady - age};
  wire::for_each_tuple<3>(fields.bytes(parcel_histories), [&](const auto& numbers) {
    parcel.histories.push_back({static_cast<model::GroupNumber>(numbers[0]),
                                static_cast<std::uint32_t>(numbers[1]), numbers[2] != 0});
  });
  wire::for_each_entry(bytes, parcel_failure, [&](std::string_view entry) {
    load_failure(wire::Fields(entry), parcel, now.steady);
  });
  queue.unpack(parcel, now);
}

}  // namespace

std::string take_image(const core::Queue& queue, const model::Now& now) {
  std::string image;
  wire::put(image, image_next_id, queue.next_id().value);
  queue.producers().for_each(
      [&](std::string_view client, std::string_view id, core::Producers::Position position) {
        std::string producer;
        wire::put(producer, 1, client);
        wire::put(producer, 2, id);
        wire::put(producer, 3, position.sequence);
        wire::put(producer, 4, position.messages);
        wire::put(image, image_producer, producer);
      });
  queue.pack(
      [&](const core::TransferBatch& parcel) { wire::put(image, image_parcel, encode_parcel(parcel, now)); });
  return image;
}

void load_image(std::string_view image, core::Queue& queue, const NodeMemory& memory, const model::Now& now) {
  core::Producers producers(UINT32_MAX);
  wire::for_each_entry(image, image_producer, [&](std::string_view entry) {
    const wire::Fields producer(entry);
    producers.set(producer.bytes(1), producer.bytes(2), {producer.number(3), producer.number(4)});
  });
  queue.resume_from({wire::Fields(image).number(image_next_id)}, producers);
  wire::for_each_entry(image, image_parcel,
                       [&](std::string_view entry) { load_parcel(entry, queue, memory, now); });
}

}  // namespace fairlane::runtime
