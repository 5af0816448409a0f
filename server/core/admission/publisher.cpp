#include "server/core/admission/publisher.hpp"

#include <cstdlib>

#include "server/core/state/clients.hpp"

namespace fairlane::core {
namespace {

RunRef messages_of(const RunRef& run, std::uint32_t begin, std::uint32_t end) {
  if (end - begin == run->count()) return run;
  std::vector<std::uint32_t> ends;
  ends.reserve(end - begin);
  for (std::uint32_t i = begin; i < end; ++i)
    ends.push_back(static_cast<std::uint32_t>(run->encoded(begin, i + 1).size()));
  return Run::create(std::malloc(Run::allocation_size(ends.size(), ends.back())), ends,
                     run->encoded(begin, end));
}

}  // namespace

void Publication::add(std::string_view source, RunRef run, Duration delay) {
  const std::uint64_t bytes = run->size(0, run->count());
  messages_ += run->count();
  bytes_ += bytes;
  footprint_ += Clients::footprint(*run) + Source::footprint(source);
  if (!names_.ends_with(source)) names_ += source;
  batches_.push_back({std::move(run), static_cast<std::uint32_t>(names_.size() - source.size()),
                      static_cast<std::uint32_t>(source.size()), bytes, delay});
}

Publication Publication::take_front(std::uint64_t count) {
  if (!part) part = Part{.request_footprint = footprint_};
  Publication front;
  front.part = Part{part->offset, part->last && count == messages_, part->request_footprint};
  front.producer_id = producer_id;
  front.sequence = sequence;
  front.sparse = sparse;
  front.only_group = only_group;
  while (front.messages_ < count) {
    Batch& batch = batches_[next_batch_];
    const auto end = static_cast<std::uint32_t>(
        std::min<std::uint64_t>(batch.run->count(), next_message_ + count - front.messages_));
    front.add(source(batch), messages_of(batch.run, next_message_, end), batch.delay);
    next_message_ = end == batch.run->count() ? 0 : end;
    if (next_message_ == 0) batches_[next_batch_++].run.reset();
  }
  part->offset += count;
  messages_ -= count;
  bytes_ -= front.bytes_;
  footprint_ = less(footprint_, front.footprint_);
  return front;
}

Publication Publication::largest_message() const {
  const Batch* largest = &batches_.front();
  std::uint32_t index = 0;
  const auto size_of = [](const Batch& batch, std::uint32_t i) {
    return batch.name_length + batch.run->encoded(i, i + 1).size();
  };
  for (const Batch& batch : batches_) {
    for (std::uint32_t i = 0; i < batch.run->count(); ++i) {
      if (size_of(batch, i) <= size_of(*largest, index)) continue;
      largest = &batch;
      index = i;
    }
  }
  Publication alone;
  alone.add(source(*largest), messages_of(largest->run, index, index + 1));
  return alone;
}

}  // namespace fairlane::core
