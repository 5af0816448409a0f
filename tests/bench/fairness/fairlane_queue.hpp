#pragma once

#include "tests/bench/brokers/fairlaned.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/fairness/work_queue.hpp"

namespace fairlane::bench {

enum class Prefetch : std::uint8_t { none, client_default };

// Several threads may share one of its senders. A sender that ends waits for its confirmations.
class FairlaneQueue final : public WorkQueue {
 public:
  explicit FairlaneQueue(const std::string& program, Ordering ordering = Ordering::per_source,
                         Prefetch prefetch = Prefetch::none);

  std::unique_ptr<Sender> connect(const std::string& client) override;
  void work(const std::stop_token& stop, const std::function<void()>& ready, const Handler& handle) override;
  std::uint64_t unacked() override { return server_.unacked(); }

  // The broker's own metric.
  double fairness_index() const;

 private:
  const Prefetch prefetch_;
  ScratchFolder folder_;
  Fairlaned server_;
};

}  // namespace fairlane::bench
