// Publish and PublishStream.
#include <bit>

#include <fmt/core.h>

#include "server/routing/batches.hpp"
#include "server/routing/routed_call.hpp"
#include "server/wire/totals.hpp"

namespace fairlane::routing {
namespace {

using frontend::Totals;
using Parts = std::vector<std::pair<std::uint32_t, Frame>>;

// The whole request is checked before any partition gets its part, so that a malformed one is stored nowhere.
model::Result<Parts> parts_of(const Rope& request, const Frame::Owner& owner, const QueueRecord& record,
                              frontend::Worker& worker, const frontend::Caller& caller) {
  Parts whole;
  if (record.config.partitions == 1) {
    whole.emplace_back(0, frame_of(request, owner));
    return whole;
  }
  frontend::PublishScanner& scanner = worker.scanner_for(caller);
  if (auto refusal = scanner.scan(request)) return *refusal;
  const bool numbered = scanner.sequence() != 0;
  bool has_messages = false;
  scanner.for_each_stretch([&](auto&&...) { has_messages = true; });
  // Our clients ask with such a request whether its predecessors are stored, which no partition can tell.
  if (numbered && caller.sparse_sequences && !has_messages) {
    return model::Refusal{
        model::Reason::partly_stored,
        fmt::format(
            "queue {} has partitions, and cannot tell which of the unconfirmed requests it has stored",
            quote(record.config.name))};
  }
  return Split{caller.client, caller.default_source, record.config.partitions,
               numbered && !caller.sparse_sequences}
      .of(scanner, request, owner);
}

// A client answers some refusals by sending other messages under the same sequence. A partition that has
// stored its part would take those for duplicates.
model::Refusal partly_stored(model::Refusal refusal) {
  using enum model::Reason;
  const bool final = refusal.reason == invalid_argument || refusal.reason == request_too_large ||
                     refusal.reason == too_many_sources || refusal.reason == message_too_large ||
                     refusal.reason == invalid_name || refusal.reason == malformed_request;
  if (final) refusal.reason = model::Reason::partly_stored;
  refusal.message += "; other partitions may have stored their messages";
  return refusal;
}

class RoutedPublish final : public RoutedUnary {
 public:
  using RoutedUnary::RoutedUnary;

 private:
  void serve(const std::shared_ptr<const FrameReading>& request) override {
    const std::string queue = queue_named_in(request->rope());
    // As on a single broker, a bad request creates no queue.
    if (!router_.map()->find(queue) && refuses(worker_.scanner_for(caller_).scan(request->rope()))) return;
    resolve(access::Right::publish, queue, Missing::create, [this, request](const RecordRef& record) {
      auto parts = parts_of(request->rope(), request, *record, worker_, caller_);
      if (auto* refusal = std::get_if<model::Refusal>(&parts)) return finish(std::move(*refusal));
      ask_each(record, std::get<Parts>(std::move(parts)), frontend::method_named("Publish"),
               [this](std::vector<Answer>& answers) { conclude(answers); });
    });
  }

  void conclude(std::vector<Answer>& answers) {
    Totals sum{.requests = 1};
    for (Answer& answer : answers) {
      if (auto* refusal = std::get_if<model::Refusal>(&answer)) {
        const auto stored_nothing = [](const Answer& other) {
          const auto* why = std::get_if<model::Refusal>(&other);
          return why != nullptr && why->reason != model::Reason::owner_unavailable &&
                 why->reason != model::Reason::disk_failed;
        };
        return finish(answers.size() == 1 || std::ranges::all_of(answers, stored_nothing)
                          ? *refusal
                          : partly_stored(*refusal));
      }
      const Totals part = Totals::decode(flatten(std::get<Frame>(answer)));
      sum.messages += part.messages;
      sum.duplicates += part.duplicates;
    }
    reply(sum.encode());
  }
};

// It has a leg for each partition that it has used, of one queue at a time. A request is confirmed once all
// partitions have confirmed their parts of it and of those before it.
class RoutedPublishStream final : public RoutedCall {
 public:
  using RoutedCall::RoutedCall;

 private:
  struct Way {
    LegRef leg;
    std::uint64_t sent = 0;
    Totals confirmed;
    // Of those requests, the ones that the client has been told of.
    std::uint64_t reported = 0;
    Outcome refusal;
  };

  void take(const Rope& request, const Frame::Owner& owner) override {
    if (last_word_) return;
    const std::string queue = queue_named_in(request);
    if (record_ && record_->config.name == queue && latest(*record_)) return forward(request, owner);
    if (!router_.map()->find(queue)) {
      if (auto refusal = worker_.scanner_for(caller_).scan(request)) return stop_with(std::move(refusal));
    }
    next_ = std::make_shared<FrameReading>(frame_of(request, owner));
    kept_bytes_ = request.size();
    advance();
  }

  // As on a single broker, a request for another queue waits until all before it are confirmed.
  void switch_queue() {
    for (const Way& way : std::exchange(ways_, {})) {
      if (way.leg) router_.let_finish(way.leg);
    }
    record_.reset();
    const auto request = std::exchange(next_, nullptr);
    switching_ = true;
    resolve(access::Right::publish, queue_named_in(request->rope()), Missing::create,
            [this, request](const RecordRef& record) {
              switching_ = false;
              kept_bytes_ = 0;
              record_ = record;
              ways_.resize(record->partitions.size());
              forward(request->rope(), request);
            });
  }

  void forward(const Rope& request, const Frame::Owner& owner) {
    auto parts = parts_of(request, owner, *record_, worker_, caller_);
    if (auto* refusal = std::get_if<model::Refusal>(&parts)) return stop_with(std::move(*refusal));
    std::uint64_t& partitions = unconfirmed_.emplace_back(0);
    for (auto& [partition, part] : std::get<Parts>(parts)) {
      Way& way = ways_[partition];
      if (!way.leg) connect(partition);
      partitions |= std::uint64_t{1} << partition;
      ++way.sent;
      router_.send(*way.leg, std::move(part));
    }
    advance();
  }

  void connect(std::uint32_t partition) {
    if (const RecordRef current = latest(*record_)) record_ = current;
    ways_[partition].leg =
        open(record_, partition, frontend::method_named("PublishStream"),
             {.response = [this, partition](const Frame& response) { confirmed(ways_[partition], response); },
              .room = [this] { advance(); },
              .end = [this, partition](const Outcome& outcome) { ended(ways_[partition], outcome); }});
  }

  void confirmed(Way& way, const Frame& response) {
    const Totals before = std::exchange(way.confirmed, Totals::decode(flatten(response)));
    totals_.messages += way.confirmed.messages - before.messages;
    totals_.duplicates += way.confirmed.duplicates - before.duplicates;
    const LegRef leg = way.leg;
    advance();
    leg->read();
  }

  // One that had nothing to confirm is opened again when it is needed.
  void ended(Way& way, const Outcome& outcome) {
    if (way.sent == way.reported) {
      way = {};
    } else {
      way.refusal = outcome.value_or(model::moved(record_->config.name));
      broken_ = true;
    }
    advance();
  }

  template <class Predicate>
  bool all_ways(std::uint64_t partitions, Predicate holds) {
    for (; partitions != 0; partitions &= partitions - 1) {
      if (!holds(ways_[std::countr_zero(partitions)])) return false;
    }
    return true;
  }

  void advance() {
    const Totals before = totals_;
    const auto has_confirmed = [](const Way& way) { return way.confirmed.requests > way.reported; };
    for (; !unconfirmed_.empty() && all_ways(unconfirmed_.front(), has_confirmed); unconfirmed_.pop_front()) {
      all_ways(unconfirmed_.front(), [](Way& way) { return ++way.reported != 0; });
      ++totals_.requests;
    }
    // What several partitions have stored of a request is not its first messages.
    totals_.partly_stored = ways_.size() == 1 ? ways_.front().confirmed.partly_stored : 0;
    if (totals_.requests != before.requests || totals_.partly_stored != before.partly_stored)
      respond_anew(totals_.encode());
    if (broken_) return settle_break();
    if (switching_) return;
    if (unconfirmed_.empty() && last_word_) return finish(*last_word_);
    if (unconfirmed_.empty() && next_) return switch_queue();
    const auto has_room = [](const Way& way) { return !way.leg || way.leg->has_room(); };
    if (!next_ && !last_word_ && std::ranges::all_of(ways_, has_room)) read_more();
  }

  // The requests before the one that a partition has refused are still confirmed.
  void settle_break() {
    const Way* culprit = nullptr;
    const auto refused = [&](const Way& way) {
      return way.refusal && way.confirmed.requests == way.reported;
    };
    if (!unconfirmed_.empty()) {
      all_ways(unconfirmed_.front(),
               [&](const Way& way) { return !refused(way) || (culprit = &way) == nullptr; });
    }
    if (culprit != nullptr) {
      const bool alone = std::ranges::all_of(
          ways_, [&](const Way& way) { return &way == culprit || way.sent == way.reported; });
      return finish(alone ? culprit->refusal : partly_stored(*culprit->refusal));
    }
    // It had confirmed all that it was sent, and only others were late.
    for (Way& way : ways_) {
      if (way.refusal && way.sent == way.reported) way = {};
    }
    broken_ = std::ranges::any_of(ways_, [](const Way& way) { return way.refusal.has_value(); });
    if (!broken_) advance();
  }

  void stop_with(Outcome outcome) {
    if (!last_word_) last_word_.emplace(std::move(outcome));
    advance();
  }

  void no_more_requests() override { stop_with(std::nullopt); }
  void bad_request(model::Refusal refusal) override { stop_with(std::move(refusal)); }
  void wind_up() override { stop_with(model::shutting_down()); }

  RecordRef record_;
  // By partition.
  std::vector<Way> ways_;
  // For each request, a bit for each partition that has a part of it.
  std::deque<std::uint64_t> unconfirmed_;
  Totals totals_;
  // For another queue.
  std::shared_ptr<const FrameReading> next_;
  bool switching_ = false;
  bool broken_ = false;
  // How the call ends once all is confirmed.
  std::optional<Outcome> last_word_;
};

}  // namespace

CallRef route_publish(Router& router, Setup setup) {
  return std::make_shared<RoutedPublish>(router, std::move(setup));
}
CallRef route_publish_stream(Router& router, Setup setup) {
  return std::make_shared<RoutedPublishStream>(router, std::move(setup));
}

}  // namespace fairlane::routing
