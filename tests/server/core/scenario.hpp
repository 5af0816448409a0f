// A queue with publishers and workers that a test moves by hand.
#pragma once

#include <deque>
#include <list>
#include <map>
#include <optional>

#include "server/core/queue.hpp"
#include "tests/server/core/fake_journal.hpp"

namespace fairlane::testing {

struct Publisher final : core::Publisher {
  using core::Publisher::Publisher;
  void confirm(const core::Publication& publication) override {
    ++confirmed;
    duplicates += publication.duplicate ? 1 : 0;
  }
  void refuse(const model::Refusal& why) override {
    refusal = why.reason;
    retry_after = why.retry_after;
  }

  int confirmed = 0;
  int duplicates = 0;
  std::optional<model::Reason> refusal;
  std::optional<std::chrono::milliseconds> retry_after;
};

struct Received {
  std::string client;
  std::string source;
  model::Tag tag;
  std::uint32_t cost;
  std::uint32_t failures;
  model::MessageId id;
  bool redelivered;
};

struct Worker final : core::DeliverySink {
  explicit Worker(std::vector<Received>& shared_log) : log(shared_log) {}

  Flow deliver(const core::Delivery& delivery) override {
    const model::Slice& slice = delivery.slice;
    for (std::uint32_t i = 0; i < slice.count(); ++i) {
      const auto size = static_cast<std::uint32_t>(payload_of(*slice.run, slice.begin + i).size());
      held.push_back({std::string(delivery.client), std::string(delivery.source), delivery.first_tag + i,
                      model::message_cost(size), slice.failures, slice.first_id() + i,
                      slice.delivered_before});
      log.push_back(held.back());
      ++received;
    }
    return Flow::open;
  }
  void revoke(model::TagRange tags) override {
    std::erase_if(
        held, [&](const Received& message) { return message.tag >= tags.first && message.tag < tags.end(); });
  }
  void released(model::Tag end) override { released_below = end; }
  void end(const model::Refusal& why) override { ended = why.reason; }

  std::vector<Received>& log;
  core::Consumer* consumer = nullptr;
  std::deque<Received> held;
  std::size_t received = 0;
  model::Tag released_below;
  std::optional<model::Reason> ended;
};

struct Scenario : core::DeadLetters {
  struct Letter {
    model::GroupNumber group;
    std::uint64_t ticket;
    std::string reason;
    core::Span span;
  };

  static constexpr std::chrono::seconds ack_timeout{30};

  explicit Scenario(const model::QueueConfig& config = {}, const core::Limits& limits = roomy_limits)
      : queue(with_defaults(config), limits, budget,
              config.storage == model::Storage::durable ? &journal : nullptr, this) {}

  static model::QueueConfig with_defaults(model::QueueConfig config) {
    config.name = "q";
    config.ack_timeout = ack_timeout;
    if (config.max_bytes == 0) config.max_bytes = 1ULL << 32;
    return config;
  }

  void advance() {
    queue.advance(now);
    while (disk_answers && !journal.quiet()) answer_once();
  }

  void answer_once() {
    if (journal.pending_commit) journal.finish_commit(queue, now);
    if (journal.pending_loads) journal.finish_loads(queue, now);
    queue.advance(now);
  }

  Publisher& stream(const std::string& client) {
    return publishers.emplace_back(client, Publisher::WhenFull::pause);
  }

  void send(Publisher& publisher, const std::string& source, std::size_t count, std::size_t size = 10) {
    queue.publish(publisher, make_publication(source, std::vector(count, std::string(size, 'x'))), now);
    advance();
  }

  // A unary publish.
  std::optional<model::Reason> publish(const std::string& client, const std::string& source,
                                       std::size_t count, std::size_t size = 10) {
    Publisher publisher(client, Publisher::WhenFull::refuse);
    send(publisher, source, count, size);
    return publisher.refusal;
  }

  Worker& join(std::uint32_t window, const std::string& group = "default") {
    Worker& worker = workers.emplace_back(log);
    worker.consumer = std::get<core::Consumer*>(
        queue.subscribe({.client = "worker", .group = group, .max_in_flight = window}, worker));
    advance();
    return worker;
  }

  // Acks the worker's oldest messages.
  void work(Worker& worker, std::size_t count = SIZE_MAX) {
    model::Settlement settlement;
    for (; count > 0 && !worker.held.empty(); --count, worker.held.pop_front()) {
      settlement.acks.push_back({worker.held.front().tag, 1});
    }
    queue.settle(*worker.consumer, settlement, now);
    advance();
  }

  // Fails the worker's oldest message, to be retried at once.
  void nack(Worker& worker, const std::string& reason) {
    const model::Tag tag = worker.held.front().tag;
    worker.held.pop_front();
    queue.settle(*worker.consumer, {.nacks = {{{tag, 1}, model::Duration::zero(), reason}}}, now);
    advance();
  }

  // Gives back all but the worker's oldest messages.
  void release(Worker& worker, std::size_t keep) {
    worker.held.resize(keep);
    std::vector<model::TagRange> kept;
    kept.reserve(keep);
    for (const Received& message : worker.held) kept.push_back({message.tag, 1});
    queue.settle(*worker.consumer, {.release_except = kept}, now);
    advance();
  }

  void crash(Worker& worker) {
    worker.held.clear();
    queue.leave(*std::exchange(worker.consumer, nullptr), model::Departure::lost, now);
    advance();
  }

  void send(const core::DeadLetter& letter) override {
    letters.push_back(
        {letter.group_number, letter.ticket, std::string(letter.reason), core::span_of(letter.slice)});
  }
  void answer_letter(bool stored) {
    queue.dead_letter_answered(letters.at(0).group, letters.at(0).ticket, stored, now);
    letters.pop_front();
    advance();
  }

  void change(const std::function<void(model::QueueConfig&)>& edit) {
    model::QueueConfig config = queue.config();
    edit(config);
    queue.reconfigure(std::move(config), now);
    advance();
  }

  void pass(model::Duration time) {
    now.steady += time;
    now.wall += time;
    advance();
  }

  // Each client's part of the units in the log.
  std::map<std::string, double> shares(std::string Received::*by = &Received::client) const {
    double total = 0;
    for (const Received& message : log) total += message.cost;
    std::map<std::string, double> parts;
    for (const Received& message : log) parts[message.*by] += message.cost / total;
    return parts;
  }

  std::map<std::string, model::ClientStats> client_stats() {
    std::map<std::string, model::ClientStats> by_label;
    const model::QueueStats stats = queue.stats(now);
    for (const model::ClientStats& client : stats.groups.front().clients) by_label[client.label] = client;
    return by_label;
  }

  PlainBudget budget;
  FakeJournal journal;
  bool disk_answers = true;
  model::Now now;
  std::deque<Letter> letters;
  std::vector<Received> log;
  std::list<Publisher> publishers;
  std::list<Worker> workers;
  core::Queue queue;
};

}  // namespace fairlane::testing
