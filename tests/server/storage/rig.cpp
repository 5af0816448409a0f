#include "tests/server/storage/rig.hpp"

#include <algorithm>

namespace fairlane::testing {
namespace {

void read_spans(storage::QueueStore& store, core::SpanList& spans,
                std::map<std::uint64_t, Message>& messages) {
  for (std::uint64_t last = 0; !spans.empty();) {
    std::vector<core::Load> loads(1);
    loads[0].max_bytes = 2000;
    spans.for_each([&](const core::Span& span) {
      return loads[0].spans.emplace_back(span), loads[0].spans.size() < 20;
    });
    store.load(loads, std::malloc);
    require(!loads[0].runs.empty(), "a load brought nothing");
    for (const auto& [run, client, source, delay] : loads[0].runs) {
      const core::Span span = spans.front();
      require(span.first == run->first_id && span.first.value > last, "a lane is out of order");
      for (std::uint32_t i = 0; i < run->count(); ++i)
        messages[last = span.first.value + i] = {client, source, std::string(payload_of(*run, i)),
                                                 span.failures};
      spans.pop_front(run->count());
    }
  }
}

Contents read_queue(storage::QueueStore::Opened opened) {
  core::Recovered& found = opened.contents;
  Contents contents{.config = opened.store->config(), .next_id = found.next_id.value};
  for (core::Recovered::Source& source : found.sources) {
    for (core::Recovered::Lane& lane : source.lanes) {
      std::map<std::uint64_t, Message>& messages = lane.group == 0 ? contents.messages : contents.others;
      read_spans(*opened.store, lane.spans, messages);
      for (const auto& [span, retry_at, reason] : lane.failures) {
        for (std::uint64_t id = span.first.value; id < span.end().value; ++id)
          std::tie(messages.at(id).retry_at, messages.at(id).reason) = std::tie(retry_at, reason);
      }
    }
  }
  std::map<std::uint64_t, Message> all = contents.messages;
  all.insert(contents.others.begin(), contents.others.end());
  for (core::Recovered::Source& source : found.sources) {
    for (const auto& [id, message] : all) {
      if (message.client != source.client || message.source != source.name) continue;
      --source.messages;
      source.bytes -= message.payload.size();
    }
    require(source.messages == 0 && source.bytes == 0, "a source's totals are wrong");
  }
  found.producers.for_each(
      [&](std::string_view client, std::string_view id, core::Producers::Position position) {
        contents.sequences[{std::string(client), std::string(id)}] = position.sequence;
      });
  return contents;
}

}  // namespace

storage::DataDirectory::Options directory_options(std::uint64_t segment_bytes,
                                                  const storage::Clocks& clocks) {
  return {.path = data_path,
          .segment_bytes = segment_bytes,
          .max_producers = roomy_limits.max_producers,
          .clocks = [&clocks] { return clocks; }};
}

std::map<std::string, Contents> restart_and_read(FakeFileSystem& files, const storage::Clocks& clocks) {
  storage::DataDirectory directory(files, directory_options(1024, clocks),
                                   storage::DataDirectory::Use::serve);
  std::map<std::string, Contents> queues;
  for (const std::string& name : directory.queue_names())
    queues[name] = read_queue(storage::QueueStore::open(directory, name));
  return queues;
}

Rig::Rig(FakeFileSystem& files, const model::QueueConfig& config, std::uint64_t segment_bytes,
         const storage::Clocks& start)
    : clocks(start),
      directory(files, directory_options(segment_bytes, clocks), storage::DataDirectory::Use::serve) {
  core::Recovered contents;
  if (files.is_directory(directory.queue_path(config.name))) {
    storage::QueueStore::Opened opened = storage::QueueStore::open(directory, config.name);
    store_ = std::move(opened.store);
    contents = std::move(opened.contents);
  } else {
    store_ = std::make_unique<storage::QueueStore>(directory, config, 0x5A17'5A17'5A17'5A17);
  }
  const bool durable = store_->config().storage == model::Storage::durable;
  queue_.emplace(store_->config(), roomy_limits, budget_, durable ? static_cast<Journal*>(this) : nullptr);
  if (durable) queue_->restore(std::move(contents), now);
  guarded([] {});
}

bool Rig::reconfigure(const model::QueueConfig& config) {
  if (guarded([&] { store_->redefine(config); })) return false;
  queue_->reconfigure(config, now);
  return true;
}

std::optional<model::Refusal> Rig::guarded(const std::function<void()>& action) {
  std::optional<model::Refusal> failure;
  try {
    action();
  } catch (const storage::Error& error) {
    if (error.kind() == storage::Error::Kind::damaged) throw;
    const bool full = error.kind() == storage::Error::Kind::no_space;
    failure = {full ? model::Reason::disk_full : model::Reason::disk_failed, error.what()};
  }
  directory.measure_space();
  budget_.disk = directory.free_for_messages();
  return failure;
}

bool Rig::step() {
  queue_->advance(now);
  if (loads_) {
    std::vector<core::Load> loads = *std::exchange(loads_, std::nullopt);
    guarded([&] { store_->load(loads, std::malloc); }) ? queue_->load_failed(now)
                                                       : queue_->loaded(std::move(loads), now);
  } else if (commit_) {
    core::Commit commit = *std::exchange(commit_, std::nullopt);
    const auto failure = guarded([&] { store_->commit(commit); });
    queue_->committed(std::move(commit), failure, now);
  } else {
    return false;
  }
  queue_->advance(now);
  return true;
}

void Rig::settle() {
  now.steady += std::chrono::milliseconds(20);
  while (step()) {
  }
  int steps = 0;
  for (maintain(); due_ != model::never; maintain()) {
    require(++steps < 10'000, "maintenance never ends");
    now.steady = std::max(now.steady, due_);
  }
}

void Rig::pass(model::Duration time) {
  now.steady += time;
  now.wall += time;
  while (step()) {
  }
  do {
    maintain();
  } while (due_ <= now.steady);
}

std::optional<model::Reason> Rig::publish(core::Publication publication) {
  struct Unary final : core::Publisher {
    using Publisher::Publisher;
    void confirm(const core::Publication&) override {}
    void refuse(const model::Refusal& why) override { refusal = why.reason; }
    std::optional<model::Reason> refusal;
  } publisher("c", core::Publisher::WhenFull::refuse);
  queue_->publish(publisher, std::move(publication), now);
  while (step()) {
  }
  return publisher.refusal;
}

std::vector<model::SourceInfo> Rig::sources() {
  std::vector<model::SourceInfo> found;
  queue_->inspect({}, now, [&](const core::Inspection& inspection, const core::Selection& all) {
    found = inspection.sources(all, std::nullopt, {.order = model::PageRequest::Order::name, .size = 100})
                .entries;
  });
  return found;
}

TestConsumer::TestConsumer(Rig& on, std::uint32_t window)
    : rig(on),
      subscription(
          std::get<core::Consumer*>(on.queue().subscribe({.client = "w", .max_in_flight = window}, *this))) {}

TestConsumer::~TestConsumer() { rig.queue().leave(*subscription, model::Departure::graceful, rig.now); }

void TestConsumer::ack(std::uint64_t tag) {
  held.erase(tag);
  rig.queue().settle(*subscription, {.acks = {{{tag}, 1}}}, rig.now);
}

void TestConsumer::nack(std::uint64_t tag, model::Duration retry_after, const std::string& reason) {
  held.erase(tag);
  rig.queue().settle(*subscription, {.nacks = {{{{tag}, 1}, retry_after, reason}}}, rig.now);
}

core::DeliverySink::Flow TestConsumer::deliver(const core::Delivery& delivery) {
  const model::Slice& slice = delivery.slice;
  for (std::uint32_t i = 0; i < slice.count(); ++i) {
    held[delivery.first_tag.value + i] = {
        slice.first_id().value + i,
        {std::string(delivery.client), std::string(delivery.source),
         std::string(payload_of(*slice.run, slice.begin + i)), slice.failures}};
  }
  return Flow::open;
}

}  // namespace fairlane::testing
