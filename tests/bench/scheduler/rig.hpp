// A queue with as little around it as the core allows, so that what is measured is the core.
#pragma once

#include <fmt/format.h>

#include <deque>

#include "server/core/queue.hpp"
#include "tests/server/core/support.hpp"

namespace fairlane::bench {

inline constexpr std::uint32_t clients = 10;
inline constexpr std::size_t payload_bytes = 16;

// Sources are assigned to the clients by round robin.
inline std::uint32_t client_of(std::uint32_t source) { return source % clients; }

// The first letter of a source's name.
enum class Kind : char { healthy = 'h', stuck = 's' };

struct Sender final : core::Publisher {
  explicit Sender(std::uint32_t client) : Publisher(std::to_string(client), WhenFull::pause) {}
  void confirm(const core::Publication&) override {}
  void refuse(const model::Refusal&) override { throw testing::Violation("a publish was refused"); }
};

struct Worker final : core::DeliverySink {
  Flow deliver(const core::Delivery& delivery) override {
    testing::require(delivery.source.front() == static_cast<char>(takes),
                     "the wrong kind of source was served");
    if (held.count == 0) held.first = delivery.first_tag;
    held.count += delivery.slice.count();
    turns.push_back(delivery.client.front() - '0');
    return Flow::open;
  }
  void revoke(model::TagRange) override { throw testing::Violation("a message was revoked"); }
  void end(const model::Refusal&) override {}

  Kind takes = Kind::healthy;
  core::Consumer* consumer = nullptr;
  model::TagRange held;
  // The client of each delivery that it holds.
  std::vector<std::uint32_t> turns;
};

// Its disk keeps nothing, and is never read.
class Rig final : public core::Journal {
 public:
  // Each publish has `batch` messages.
  Rig(model::Storage storage, std::uint32_t batch) {
    for (std::uint32_t i = 0; i < batch; ++i) {
      encoded_ += testing::encode_entry(std::string(payload_bytes, 'x'));
      ends_.push_back(static_cast<std::uint32_t>(encoded_.size()));
    }
    for (std::uint32_t client = 0; client < clients; ++client) senders_.emplace_back(client);
    core::Limits limits = testing::roomy_limits;
    limits.max_sources = UINT32_MAX;
    queue_.emplace(model::QueueConfig{.name = "q",
                                      .storage = storage,
                                      .max_bytes = budget_.limit,
                                      .ack_timeout = model::max_timeout,
                                      .max_attempts = max_attempts,
                                      .on_max_attempts = model::OnMaxAttempts::halt},
                   limits, budget_, storage == model::Storage::durable ? this : nullptr);
  }

  static constexpr std::uint32_t max_attempts = 2;

  void publish(Kind kind, std::uint32_t source) {
    std::array<char, 12> name{};
    name.fill('0');
    name.front() = static_cast<char>(kind);
    const fmt::format_int digits{source};
    std::copy_n(digits.data(), digits.size(), name.end() - digits.size());
    void* memory = std::malloc(model::Run::allocation_size(ends_.size(), encoded_.size()));
    core::Publication publication;
    publication.add({name.data(), name.size()}, model::Run::create(memory, ends_, encoded_));
    queue_->publish(senders_[client_of(source)], std::move(publication), now_);
  }

  Worker& join(Kind kind, std::uint32_t window) {
    Worker& worker = workers_.emplace_back();
    worker.takes = kind;
    worker.consumer =
        std::get<core::Consumer*>(queue_->subscribe({.client = "worker", .max_in_flight = window}, worker));
    return worker;
  }

  // The settlement is for all that the worker holds.
  void settle(Worker& worker, const model::Settlement& settlement) {
    worker.held = {};
    worker.turns.clear();
    testing::require(!queue_->settle(*worker.consumer, settlement, now_), "a settlement was refused");
  }

  void advance() {
    now_.steady += std::chrono::microseconds{10};
    for (queue_->advance(now_); commit_; queue_->advance(now_)) {
      queue_->committed(*std::exchange(commit_, std::nullopt), std::nullopt, now_);
    }
  }

  core::Queue& queue() { return *queue_; }

 private:
  void commit(core::Commit commit) override { commit_.emplace(std::move(commit)); }
  void load(std::vector<core::Load>) override { throw testing::Violation("the disk was read"); }

  std::string encoded_;
  std::vector<std::uint32_t> ends_;
  model::Now now_;
  testing::PlainBudget budget_;
  std::optional<core::Commit> commit_;
  std::deque<Sender> senders_;
  std::deque<Worker> workers_;
  std::optional<core::Queue> queue_;
};

}  // namespace fairlane::bench
