// Stand-ins for what surrounds a queue.
#pragma once

#include <cstdlib>
#include <map>
#include <stdexcept>
#include <string>
#include <vector>

#include "common/wire.hpp"
#include "server/core/admission/publisher.hpp"
#include "server/model/types.hpp"

namespace fairlane::testing {

struct Violation : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline void require(bool holds, std::string_view otherwise) {
  if (!holds) throw Violation(std::string(otherwise));
}

// One `messages` entry of a Batch.
inline std::string encode_entry(std::string_view payload) {
  std::string entry(wire::bytes_field_size(wire::bytes_field_size(payload.size())), '\0');
  wire::put_bytes_field(wire::put_bytes_header(entry.data(), 15, wire::bytes_field_size(payload.size())), 1,
                        payload);
  return entry;
}

inline model::RunRef make_run(const std::vector<std::string>& payloads) {
  std::string encoded;
  std::vector<std::uint32_t> ends;
  for (const std::string& payload : payloads) {
    encoded += encode_entry(payload);
    ends.push_back(static_cast<std::uint32_t>(encoded.size()));
  }
  return model::Run::create(std::malloc(model::Run::allocation_size(ends.size(), encoded.size())), ends,
                            encoded);
}

inline std::string_view payload_of(const model::Run& run, std::uint32_t index) {
  wire::Field field;
  wire::Reader(run.encoded(index, index + 1)).next(field);
  wire::Reader(field.bytes).next(field);
  return field.bytes;
}

inline core::Publication make_publication(std::string_view source, const std::vector<std::string>& payloads) {
  core::Publication publication;
  publication.add(source, make_run(payloads));
  return publication;
}

struct PlainBudget final : core::Budget {
  std::uint64_t memory_limit() const override { return limit; }
  std::uint64_t free_memory() const override { return limit - std::min(limit, used); }
  std::uint64_t free_disk() const override { return disk; }
  void use_memory(std::int64_t bytes) override { used += bytes; }
  void use_bookkeeping(std::int64_t bytes) override { bookkeeping += bytes; }
  std::shared_ptr<core::Account> account(std::string_view client) override {
    std::weak_ptr<core::Account>& known = accounts[std::string(client)];
    auto found = known.expired() ? std::make_shared<core::Account>() : known.lock();
    known = found;
    return found;
  }
  void count_hit(model::Limit limit_met) override { ++hits[limit_met]; }
  bool take_label() override { return labels_left > 0 && labels_left-- > 0; }
  void return_label() override { ++labels_left; }

  std::uint64_t limit = 1ULL << 40;
  std::uint64_t used = 0;
  std::uint64_t disk = 1ULL << 40;
  std::int64_t bookkeeping = 0;
  std::map<std::string, std::weak_ptr<core::Account>> accounts;
  std::map<model::Limit, int> hits;
  int labels_left = 1000;
};

inline constexpr core::Limits roomy_limits{.retry_backoff = std::chrono::milliseconds(100),
                                           .max_retry_backoff = std::chrono::seconds(1),
                                           .client_idle_timeout = std::chrono::minutes(10),
                                           .max_clients = 10'000,
                                           .max_sources = 100'000,
                                           .max_client_labels = 100,
                                           .max_producers = 100,
                                           .cache_bytes = 64 << 20};

}  // namespace fairlane::testing
