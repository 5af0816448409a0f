// Random commands for one queue, checked against a model of each of its groups.
#pragma once

#include <deque>
#include <functional>
#include <list>
#include <random>

#include "tests/server/core/fake_journal.hpp"
#include "tests/server/core/model.hpp"

namespace fairlane::testing {

// Changes a message on its way to the model, or drops it by returning false.
using Fault = std::function<bool(Model::Seen&)>;

// Even seeds play a durable queue, whose disk is slow and fails now and then. Two seeds in three also play
// groups, dead letters, delays, expiry, quotas and an operator.
class Simulation final : private core::DeadLetters {
 public:
  Simulation(std::uint64_t seed, model::Ordering real, model::Ordering modelled, Fault fault = nullptr);

  // Throws a Violation.
  void run(int steps);

 private:
  struct Batch {
    std::string source;
    std::vector<std::string> payloads;
    model::Duration delay;
  };

  struct Publisher final : core::Publisher {
    Publisher(Simulation& in, const std::string& name, WhenFull when_full)
        : core::Publisher(name, when_full), simulation(in) {}
    void confirm(const core::Publication& publication) override;
    void confirm_part(const core::Publication& part) override;
    void refuse(const model::Refusal&) override { refused = true; }

    Simulation& simulation;
    std::deque<std::vector<Batch>> unanswered;
    bool refused = false;
  };

  struct DeliverySink final : core::DeliverySink {
    DeliverySink(Simulation& in, model::GroupNumber of, int as) : simulation(in), group(of), number(as) {}
    Flow deliver(const core::Delivery& delivery) override;
    void revoke(model::TagRange tags) override;
    void end(const model::Refusal&) override { consumer = nullptr; }
    Model& model() const { return simulation.models_.at(group); }

    Simulation& simulation;
    model::GroupNumber group;
    int number;
    core::Consumer* consumer = nullptr;
  };

  struct Letter {
    model::GroupNumber group;
    std::uint64_t ticket;
    core::Span span;
  };

  void send(const core::DeadLetter& letter) override;
  // The core does not expect exceptions, so a violation is kept until it has returned.
  void check(const std::function<void()>& action);

  bool durable() const { return config_.storage == model::Storage::durable; }
  std::uint32_t below(std::size_t limit) { return static_cast<std::uint32_t>(random_() % limit); }
  bool chance(std::uint32_t percent) { return below(100) < percent; }
  template <class Items>
  auto any_of(Items& items) {
    return std::next(items.begin(), below(items.size()));
  }

  void act();
  void pass(model::Duration time);
  void advance();
  void advance_once();
  void check_totals() const;
  void store(const FakeJournal::Stored& message, const std::vector<model::GroupNumber>& groups);
  void answer_disk();
  void answer_letter(bool stored);

  void publish();
  void withdraw();
  void join(const std::string& group);
  void leave(std::list<DeliverySink>::iterator sink, model::Departure departure);
  void resume(DeliverySink& sink);
  model::TagRange some_tags(const DeliverySink& sink);
  void settle(DeliverySink& sink);

  void operate();
  model::Scope some_scope();
  void change_config();
  void apply_config();
  void resume_source(const model::Scope& scope, bool skip);
  void inspect();
  void drain();

  std::mt19937_64 random_;
  const Fault fault_;
  const bool full_;
  model::QueueConfig config_;
  model::QueueConfig modelled_config_;
  std::map<model::GroupNumber, Model> models_;
  std::uint64_t next_id_ = 1;
  std::uint32_t sources_;
  PlainBudget budget_;
  FakeJournal journal_;
  model::Time loads_resume_at_;
  std::list<Letter> letters_;
  model::Now now_;
  std::list<Publisher> publishers_;
  std::list<DeliverySink> sinks_;
  int joined_ = 0;
  // Messages on disk have been purged or have expired, so the bytes of the backlog are an estimate.
  bool estimated_ = false;
  std::exception_ptr violation_;
  std::unique_ptr<core::Queue> queue_;
};

}  // namespace fairlane::testing
