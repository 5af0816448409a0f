// A disk in memory, which answers when the test says so.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "server/core/queue.hpp"
#include "tests/server/core/support.hpp"

namespace fairlane::testing {

class FakeJournal final : public core::Journal {
 public:
  struct Stored {
    std::string client;
    std::string source;
    std::string payload;
    model::WallTime published;
    model::Duration delay;
    // Those that have yet to ack it.
    std::set<model::GroupNumber> groups;
    model::Time ready_at;
  };
  using Observer = std::function<void(const Stored&, const std::vector<model::GroupNumber>&)>;

  void commit(core::Commit commit) override { pending_commit.emplace(std::move(commit)); }
  void load(std::vector<core::Load> loads) override {
    pending_loads.emplace(std::move(loads));
    // Storage reads them before it learns of any later ack.
    for (const core::Load& load : *pending_loads) {
      for (const core::Span& span : load.spans) {
        for (std::uint64_t id = span.first.value;
             id < std::min(span.end().value, span.first.value + load.max_bytes / 8); ++id)
          read_[id] = unacked.at(id);
      }
    }
  }

  bool quiet() const { return !pending_commit && !pending_loads; }

  // Tells `stored` of each new message before the queue learns of it.
  void finish_commit(core::Queue& queue, const model::Now& now, const Observer& stored = nullptr) {
    core::Commit commit = *std::exchange(pending_commit, std::nullopt);
    std::vector<model::GroupNumber> groups;
    for (const core::Commit::Progress& progress : commit.groups) {
      if (!progress.removed) groups.push_back(progress.group);
    }
    for (const auto& [client, publication] : commit.requests) {
      for (const core::Publication::Batch& batch : publication.batches()) {
        for (std::uint32_t i = 0; i < batch.run->count(); ++i) {
          Stored& message = unacked[batch.run->first_id.value + i];
          message = {client,
                     std::string(publication.source(batch)),
                     std::string(payload_of(*batch.run, i)),
                     batch.run->publish_time,
                     batch.delay,
                     {groups.begin(), groups.end()},
                     batch.run->ready_at};
          if (stored) stored(message, groups);
        }
      }
    }
    for (const core::Commit::Progress& progress : commit.groups) {
      for (const core::Commit::Ack& ack : progress.acks) {
        for (std::uint64_t id = ack.first.value; id < ack.first.value + ack.count; ++id) {
          if (unacked.at(id).groups.erase(progress.group) != 1) throw std::logic_error("acked twice");
          if (unacked.at(id).groups.empty()) unacked.erase(id);
        }
      }
      if (!progress.removed) continue;
      for (auto& entry : unacked) entry.second.groups.erase(progress.group);
      std::erase_if(unacked, [](const auto& entry) { return entry.second.groups.empty(); });
    }
    queue.committed(std::move(commit), std::nullopt, now);
  }

  void fail_commit(core::Queue& queue, const model::Now& now) {
    queue.committed(*std::exchange(pending_commit, std::nullopt),
                    model::Refusal{model::Reason::disk_failed, ""}, now);
  }

  // Each load gets at most `most` messages.
  void finish_loads(core::Queue& queue, const model::Now& now, std::uint64_t most = UINT64_MAX) {
    std::vector<core::Load> loads = *std::exchange(pending_loads, std::nullopt);
    for (core::Load& load : loads) fill(load, most);
    read_.clear();
    queue.loaded(std::move(loads), now);
  }

  void fail_loads(core::Queue& queue, const model::Now& now) {
    pending_loads.reset();
    queue.load_failed(now);
  }

  std::optional<core::Commit> pending_commit;
  std::optional<std::vector<core::Load>> pending_loads;
  std::map<std::uint64_t, Stored> unacked;

 private:
  void fill(core::Load& load, std::uint64_t most) const {
    std::uint64_t bytes = 0;
    for (const core::Span& span : load.spans) {
      for (std::uint64_t id = span.first.value; id < span.end().value;) {
        if (most == 0 || bytes >= load.max_bytes) return;
        const Stored& first = read_.at(id);
        const model::MessageId first_id{id};
        std::vector<std::string> payloads;
        for (; id < span.end().value && most > 0 && bytes < load.max_bytes; ++id, --most) {
          const Stored& message = read_.at(id);
          if (std::tie(message.client, message.source, message.published, message.delay, message.ready_at) !=
              std::tie(first.client, first.source, first.published, first.delay, first.ready_at))
            break;
          bytes += payloads.emplace_back(message.payload).size() + 8;
        }
        load.runs.push_back({make_run(payloads), first.client, first.source, first.delay});
        load.runs.back().run->publish_time = first.published;
        load.runs.back().run->ready_at = first.ready_at;
        load.runs.back().run->first_id = first_id;
      }
    }
  }

  std::map<std::uint64_t, Stored> read_;
};

}  // namespace fairlane::testing
