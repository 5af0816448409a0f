#include "tests/server/core/simulation.hpp"

namespace fairlane::testing {

using namespace std::chrono_literals;

Simulation::Simulation(std::uint64_t seed, model::Ordering real, model::Ordering modelled, Fault fault)
    : random_(seed),
      fault_(std::move(fault)),
      full_(seed % 3 != 1),
      config_{.name = "q",
              .ordering = real,
              .storage = seed % 2 == 0 ? model::Storage::durable : model::Storage::memory,
              .max_bytes = chance(50) ? 30'000U : 150'000U,
              .ack_timeout = 1s,
              .weights = {{"c0", 3}, {"c1", 1000}}},
      modelled_config_{.ordering = modelled},
      sources_(1 + below(6)) {
  core::Limits limits = roomy_limits;
  limits.cache_bytes = below(3) * 10'000;
  queue_ = std::make_unique<core::Queue>(config_, limits, budget_, durable() ? &journal_ : nullptr,
                                         static_cast<DeadLetters*>(this));
  apply_config();
  for (int i = 0; full_ && i < 4; ++i) change_config();
}

void Simulation::run(int steps) {
  for (int step = 0; step < steps; ++step) {
    act();
    if (chance(70)) advance();
  }
  // Half of the runs close the queue in whatever state it has reached.
  if (chance(50)) drain();
  queue_.reset();
  require(budget_.used == 0 && budget_.labels_left == PlainBudget().labels_left, "the budget leaked");
  require(budget_.bookkeeping == 0, "the bookkeeping leaked");
}

void Simulation::check(const std::function<void()>& action) {
  try {
    if (!violation_) action();
  } catch (const Violation&) {
    violation_ = std::current_exception();
  }
}

void Simulation::Publisher::confirm(const core::Publication& publication) {
  confirm_part(publication);
  simulation.check([&] { require(unanswered.front().empty(), "a request was confirmed before its end"); });
  unanswered.pop_front();
}

void Simulation::Publisher::confirm_part(const core::Publication& part) {
  simulation.check([&] { require(!refused, "a request was stored after a refusal"); });
  std::vector<model::GroupNumber> groups;
  groups.reserve(simulation.models_.size());
  for (const auto& entry : simulation.models_) groups.push_back(entry.first);
  std::vector<Batch>& request = unanswered.front();
  for (std::uint64_t i = 0; i < part.messages(); ++i) {
    Batch& batch = request.at(0);
    if (!simulation.durable())
      simulation.store({client_name(),
                        batch.source,
                        batch.payloads.front(),
                        simulation.now_.wall,
                        batch.delay,
                        {},
                        simulation.now_.steady + batch.delay},
                       groups);
    batch.payloads.erase(batch.payloads.begin());
    if (batch.payloads.empty()) request.erase(request.begin());
  }
}

void Simulation::store(const FakeJournal::Stored& message, const std::vector<model::GroupNumber>& groups) {
  const model::Time published = message.ready_at - message.delay;
  for (const model::GroupNumber group : groups) {
    if (models_.contains(group))
      models_.at(group).stored(next_id_, {message.client, message.source}, message.payload, published,
                               published + message.delay);
  }
  ++next_id_;
}

core::DeliverySink::Flow Simulation::DeliverySink::deliver(const core::Delivery& delivery) {
  const model::Slice& slice = delivery.slice;
  for (std::uint32_t i = 0; i < slice.count(); ++i) {
    Model::Seen seen{std::string(delivery.client),
                     std::string(delivery.source),
                     delivery.first_tag.value + i,
                     slice.first_id().value + i,
                     slice.failures,
                     slice.delivered_before,
                     std::string(payload_of(*slice.run, slice.begin + i))};
    simulation.check([&] {
      if (!simulation.fault_ || simulation.fault_(seen)) model().delivered(number, seen);
    });
  }
  if (!simulation.chance(3)) return Flow::open;
  model().set_reading(number, false);
  return Flow::full;
}

void Simulation::DeliverySink::revoke(model::TagRange tags) {
  for (std::uint64_t i = 0; i < tags.count; ++i)
    simulation.check([&] { model().revoked(number, tags.first.value + i); });
}

void Simulation::send(const core::DeadLetter& letter) {
  const model::Slice& slice = letter.slice;
  letters_.push_back({letter.group_number, letter.ticket, core::span_of(slice)});
  for (std::uint32_t i = 0; i < slice.count(); ++i) {
    check([&] {
      models_.at(letter.group_number)
          .dead_letter_sent(slice.first_id().value + i, payload_of(*slice.run, slice.begin + i),
                            letter.reason);
    });
  }
}

void Simulation::act() {
  const std::uint32_t roll = below(100);
  if (roll < 25) return publish();
  if (roll < 27) return withdraw();
  // Expiry is exact at steps of 10 ms.
  if (roll < 37) return pass(chance(15) ? 700ms : 10ms * below(12));
  if (sinks_.empty() || (roll < 41 && sinks_.size() < 4)) return join(any_of(config_.groups)->first);
  const auto sink = any_of(sinks_);
  if (roll < 43) return leave(sink, chance(50) ? model::Departure::lost : model::Departure::graceful);
  if (roll < 52) return resume(*sink);
  if (roll < 57 && full_) return operate();
  settle(*sink);
}

void Simulation::pass(model::Duration time) {
  now_.steady += time;
  now_.wall += time;
  // Setting the wall clock changes nothing.
  if (chance(10)) now_.wall += chance(50) ? 1h : -1h;
  for (auto& entry : models_) entry.second.set_time(now_.steady);
}

void Simulation::advance_once() {
  for (auto& entry : models_) estimated_ = (entry.second.expire() && durable()) || estimated_;
  queue_->advance(now_);
  if (violation_) std::rethrow_exception(violation_);
  sinks_.remove_if([](const DeliverySink& sink) {
    const bool dropped = sink.model().is_dropped(sink.number);
    require(dropped == (sink.consumer == nullptr), "a silent consumer was kept, or another one dropped");
    if (dropped) sink.model().leave(sink.number, model::Departure::graceful);
    return dropped;
  });
}

void Simulation::advance() {
  for (advance_once(); (!journal_.quiet() || !letters_.empty()) && chance(70); advance_once())
    !letters_.empty() && chance(50) ? answer_letter(chance(85)) : answer_disk();
  if (!journal_.quiet() || now_.steady < loads_resume_at_) return;
  check_totals();
  for (const model::GroupStats& group : queue_->summary().groups)
    models_.at(config_.groups.at(group.name)).check_at_rest(group, queue_->next_deadline());
}

void Simulation::check_totals() const {
  std::map<std::uint64_t, std::size_t> sizes;
  std::set<Model::SourceName> sources;
  for (const auto& entry : models_) entry.second.list(sizes, sources);
  std::uint64_t bytes = 0;
  for (const auto& entry : sizes) bytes += entry.second;
  const model::QueueTotals totals = queue_->totals();
  require(totals.backlog_messages == sizes.size(), "the backlog is wrong");
  require(totals.backlog_bytes == bytes || (estimated_ && !sizes.empty()), "the backlog's bytes are wrong");
  require(totals.sources == sources.size(), "an idle source is remembered");
  require((durable() ? core::stored_bytes(sizes.size(), totals.backlog_bytes) : totals.memory_bytes) <=
              config_.max_bytes,
          "the queue is over its limit");
}

void Simulation::answer_disk() {
  // Storage does its work in the order asked for, which matters when a load is for messages that are then
  // purged.
  if (journal_.pending_commit && chance(50)) {
    if (chance(5)) return journal_.fail_commit(*queue_, now_);
    journal_.finish_commit(*queue_, now_, std::bind_front(&Simulation::store, this));
  } else if (journal_.pending_loads && chance(2)) {
    journal_.fail_loads(*queue_, now_);
    loads_resume_at_ = now_.steady + 1s;
  } else if (journal_.pending_loads) {
    journal_.finish_loads(*queue_, now_, chance(50) ? UINT64_MAX : below(4));
  }
}

void Simulation::answer_letter(bool stored) {
  const auto letter = any_of(letters_);
  for (std::uint64_t i = 0; i < letter->span.count && models_.contains(letter->group); ++i)
    models_.at(letter->group).dead_letter_answered(letter->span.first.value + i, stored);
  queue_->dead_letter_answered(letter->group, letter->ticket, stored, now_);
  letters_.erase(letter);
}

void Simulation::publish() {
  publishers_.remove_if([](const Publisher& publisher) { return publisher.refused; });
  using WhenFull = Publisher::WhenFull;
  if (publishers_.size() < 5)
    publishers_.emplace_back(*this, "c" + std::to_string(below(4)),
                             chance(80) ? WhenFull::pause : WhenFull::refuse);
  Publisher& publisher = *any_of(publishers_);
  if (publisher.unanswered.size() > 2) return;
  std::vector<Batch>& request = publisher.unanswered.emplace_back();
  core::Publication publication;
  for (std::uint32_t batches = below(3); batches > 0; --batches) {
    std::vector<std::string> payloads(1 + below(chance(10) ? 20 : 3));
    for (std::string& payload : payloads)
      payload = chance(5)
                    ? ""
                    : std::to_string(random_()) + std::string(chance(3) ? below(14'000) : below(120), '.');
    request.push_back(
        {"s" + std::to_string(below(sources_)), payloads, full_ && chance(10) ? 100ms * below(30) : 0ms});
    publication.add(request.back().source, make_run(payloads), request.back().delay);
  }
  queue_->publish(publisher, std::move(publication), now_);
}

void Simulation::withdraw() {
  if (publishers_.empty()) return;
  const auto publisher = any_of(publishers_);
  queue_->withdraw(*publisher, now_);
  publishers_.erase(publisher);
}

void Simulation::join(const std::string& group) {
  const model::Subscription subscription{.client = "c" + std::to_string(below(6)),
                                         .group = group,
                                         .max_in_flight = 1 + below(chance(50) ? 4 : 80),
                                         .max_in_flight_per_source = chance(70) ? 0 : 1 + below(4),
                                         .revoke_nacked = chance(50),
                                         .drop_when_silent = chance(20)};
  DeliverySink& sink = sinks_.emplace_back(*this, config_.groups.at(group), ++joined_);
  sink.model().join(sink.number, subscription);
  sink.consumer = std::get<core::Consumer*>(queue_->subscribe(subscription, sink));
}

void Simulation::leave(std::list<DeliverySink>::iterator sink, model::Departure departure) {
  if (violation_) std::rethrow_exception(violation_);
  sink->model().leave(sink->number, departure);
  queue_->leave(*sink->consumer, departure, now_);
  sinks_.erase(sink);
}

void Simulation::resume(DeliverySink& sink) {
  sink.model().set_reading(sink.number, true);
  queue_->resume(*sink.consumer);
}

// Mostly from a tag that is held, but any that was ever issued may be named.
model::TagRange Simulation::some_tags(const DeliverySink& sink) {
  const std::uint64_t issued = sink.model().tags_issued(sink.number);
  if (issued == 0) return {};
  const std::vector<std::uint64_t> held = sink.model().tags_held(sink.number);
  const std::uint64_t first =
      held.empty() || chance(10) ? 1 + below(issued) : held[chance(60) ? 0 : below(held.size())];
  return {{first}, std::min<std::uint64_t>(1 + below(chance(50) ? 2 : 30), issued - first + 1)};
}

void Simulation::settle(DeliverySink& sink) {
  model::Settlement settlement;
  while (chance(65)) settlement.acks.push_back(some_tags(sink));
  while (chance(15)) {
    settlement.nacks.push_back({some_tags(sink)});
    if (chance(50)) settlement.nacks.back().retry_after = 150ms * below(3);
    if (chance(70)) settlement.nacks.back().reason = "reason " + std::to_string(below(100));
  }
  while (chance(20)) settlement.extensions.push_back(some_tags(sink));
  if (chance(20)) settlement.max_in_flight = 1 + below(40);
  if (chance(4)) {
    for (settlement.release_except.emplace(); chance(60);)
      settlement.release_except->push_back(some_tags(sink));
  }

  const bool valid = chance(97);
  if (valid) {
    sink.model().settle(sink.number, settlement);
  } else {
    settlement.extensions.push_back({{sink.model().tags_issued(sink.number)}, chance(50) ? 2 : UINT64_MAX});
  }
  require(queue_->settle(*sink.consumer, settlement, now_).has_value() != valid, "wrong answer to tags");
}

void Simulation::operate() {
  // Dead letters leave in advance(), and the model learns of them only then.
  advance_once();
  const std::uint32_t roll = below(100);
  if (roll < 25) return change_config();
  if (roll < 55) return inspect();
  model::Scope scope = some_scope();
  if (roll < 90) {
    for (const auto& [client, source] : models_.at(config_.groups.at(scope.group)).halted()) {
      if (chance(80)) resume_source({scope.group, client, source}, chance(50));
    }
    if (!scope.source.empty()) resume_source(scope, false);
    return;
  }
  if (chance(50)) scope.group.clear();
  std::uint64_t expected = 0;
  for (const auto& [name, number] : config_.groups) {
    if (scope.group.empty() || scope.group == name) expected += models_.at(number).purge(scope);
  }
  estimated_ = durable();
  require(std::get<std::uint64_t>(queue_->purge(scope, now_)) == expected,
          "a purge dropped other messages than it should");
}

model::Scope Simulation::some_scope() {
  model::Scope scope{any_of(config_.groups)->first};
  if (chance(85)) scope.client = "c" + std::to_string(below(5));
  if (!scope.client.empty() && chance(60)) scope.source = "s" + std::to_string(below(sources_));
  return scope;
}

void Simulation::resume_source(const model::Scope& scope, bool skip) {
  const bool halted = models_.at(config_.groups.at(scope.group)).resume({scope.client, scope.source}, skip);
  estimated_ = durable();
  require(queue_->resume_source(scope, skip, now_).has_value() != halted, "wrong answer to a resume");
  advance_once();
}

void Simulation::change_config() {
  const std::string client = "c" + std::to_string(below(4));
  const std::string group = std::to_array({"default", "second", "third"})[below(3)];
  const std::uint32_t roll = below(6);
  if (roll == 0) config_.weights[client] = 1 + below(5);
  if (roll == 1) config_.quotas[client] = {below(2) * 20U, below(2) * 20'000U, below(4)};
  if (roll == 2) config_.message_ttl = 1500ms * below(3);
  if (roll == 3) {
    const bool halts = config_.ordering == model::Ordering::per_source && chance(50);
    config_.max_attempts = below(4);
    config_.on_max_attempts =
        halts && config_.max_attempts != 0 ? model::OnMaxAttempts::halt : model::OnMaxAttempts::dead_letter;
    config_.dead_letter_queue = config_.max_attempts != 0 && (!halts || chance(50)) ? "dead" : "";
  }
  if (roll > 3 && !config_.groups.emplace(group, config_.next_group++).second && config_.groups.size() > 1) {
    config_.groups.erase(group);
    estimated_ = durable();
  }
  apply_config();
}

void Simulation::apply_config() {
  const model::Ordering modelled = modelled_config_.ordering;
  modelled_config_ = config_;
  modelled_config_.ordering = modelled;
  queue_->reconfigure(config_, now_);
  sinks_.remove_if([](const DeliverySink& sink) { return sink.consumer == nullptr; });
  std::map<model::GroupNumber, Model> kept;
  for (const auto& entry : config_.groups) {
    models_.try_emplace(entry.second, modelled_config_, roomy_limits).first->second.set_time(now_.steady);
    kept.insert(models_.extract(entry.second));
  }
  models_ = std::move(kept);
  for (const DeliverySink& sink : sinks_)
    require(models_.contains(sink.group), "a consumer has outlived its group");
}

void Simulation::inspect() {
  const model::Scope scope = some_scope();
  const Model& model = models_.at(config_.groups.at(scope.group));
  const std::uint64_t after = below(next_id_);
  const std::uint64_t most = 1 + below(30);
  std::vector<std::uint64_t> peeked;
  std::vector<model::SourceInfo> listed;
  queue_->inspect(scope, now_, [&](const core::Inspection& inspection, const core::Selection& selection) {
    for (const core::Peeked& entry : inspection.peek(selection, {after}, most)) {
      for (std::uint64_t i = 0; i < entry.span.count; ++i) peeked.push_back(entry.span.first.value + i);
    }
    model::PageRequest request{.order = static_cast<model::PageRequest::Order>(below(3)),
                               .size = 1 + below(4)};
    do {
      const model::Page page = inspection.sources(selection, std::nullopt, request);
      listed.insert(listed.end(), page.entries.begin(), page.entries.end());
      request.after = page.next;
    } while (request.after);
  });
  std::vector<std::uint64_t> expected = model.ids(scope);
  std::erase_if(expected, [&](std::uint64_t id) { return id <= after; });
  expected.resize(std::min(expected.size(), most));
  require(peeked == expected, "a peek shows other messages than the oldest");
  model.check_listing(scope, listed);
}

void Simulation::drain() {
  const auto unacked = [&] {
    return std::any_of(models_.begin(), models_.end(),
                       [](const auto& entry) { return !entry.second.ids({}).empty(); });
  };
  for (const auto& entry : config_.groups) join(entry.first);
  for (int round = 0; unacked() || queue_->totals().paused_publishers > 0 || !queue_->settled(); ++round) {
    require(round < 5000, "messages are stuck");
    for (DeliverySink& sink : sinks_) {
      const model::Settlement everything{.acks = {{{1}, sink.model().tags_issued(sink.number)}},
                                         .max_in_flight = 40};
      sink.model().settle(sink.number, everything);
      queue_->settle(*sink.consumer, everything, now_);
      resume(sink);
    }
    pass(50ms);
    advance();
    for (const auto& [name, number] : config_.groups) {
      for (const auto& [client, source] : models_.at(number).halted())
        resume_source({name, client, source}, false);
    }
  }
  for (const Publisher& publisher : publishers_)
    require(publisher.refused || publisher.unanswered.empty(), "a request was never answered");
  require(budget_.used == 0, "an empty queue holds memory");
  require(journal_.unacked.empty(), "an ack never reached the disk");
}

}  // namespace fairlane::testing
