// Pull and Settle.
#include <charconv>
#include <random>

#include <fmt/core.h>

#include "common/fields.hpp"
#include "server/routing/deliveries.hpp"
#include "server/routing/routed_call.hpp"
#include "server/wire/messages.hpp"

namespace fairlane::routing {
namespace {

using namespace std::chrono_literals;

// While it waits, a pull looks at each partition this often.
constexpr model::Duration sweep_time = 100ms;
constexpr char receipt_separator = ':';

// A pull takes from one partition, as a receipt has to. Asking several at once could leave messages held that
// nobody gets.
class RoutedPull final : public RoutedUnary {
 public:
  using RoutedUnary::RoutedUnary;

 private:
  void serve(const std::shared_ptr<const FrameReading>& request) override {
    const std::string bytes(model::Joined().of(request->rope()));
    const auto decoded = frontend::decode_pull_request(bytes);
    if (const auto* refusal = std::get_if<model::Refusal>(&decoded)) return finish(*refusal);
    const auto& pull = std::get<frontend::PullRequest>(decoded);
    std::ignore = request_.ParseFromString(bytes);
    request_.DiscardUnknownFields();
    deadline_ = std::chrono::steady_clock::now() + pull.wait;
    resolve(access::Right::consume, pull.queue, Missing::create, [this](const RecordRef& record) {
      if (record->config.partitions == 1)
        return ask(record, 0, frontend::method_named("Pull"), frame_of(request_),
                   [this](Answer answer) { pass_on(std::move(answer)); });
      record_ = record;
      sweep(0ns);
    });
  }

  // Each sweep starts elsewhere, so all are served alike.
  void sweep(model::Duration wait) {
    thread_local std::minstd_rand random{std::random_device()()};
    if (const RecordRef current = latest(*record_)) record_ = current;
    const cluster::Map& map = *router_.map();
    todo_.clear();
    for (std::uint32_t i = 0; i < record_->config.partitions; ++i) {
      if (map.up.contains(record_->partitions[i].owner())) todo_.push_back(i);
    }
    if (todo_.empty()) todo_.push_back(static_cast<std::uint32_t>(random() % record_->config.partitions));
    std::ranges::shuffle(todo_, random);
    answered_ = false;
    frontend::encode_duration(wait / todo_.size(), *request_.mutable_wait());
    try_next();
  }

  void try_next() {
    const std::uint32_t partition = todo_.back();
    todo_.pop_back();
    ask(record_, partition, frontend::method_named("Pull"), frame_of(request_),
        [this, partition](Answer answer) {
          const auto* refusal = std::get_if<model::Refusal>(&answer);
          if (refusal == nullptr && std::get<Frame>(answer).size() != 0)
            return deliver(partition, std::get<Frame>(std::move(answer)));
          if (refusal != nullptr && refusal->reason != model::Reason::owner_unavailable &&
              refusal->reason != model::Reason::queue_damaged)
            return finish(*refusal);
          answered_ = answered_ || refusal == nullptr;
          if (!todo_.empty()) return try_next();
          if (!answered_) return finish(*refusal);
          const model::Duration left = deadline_ - std::chrono::steady_clock::now();
          left > 0ns ? sweep(std::min(left, sweep_time)) : reply(Frame());
        });
  }

  void deliver(std::uint32_t partition, Frame answer) {
    const auto reading = std::make_shared<FrameReading>(std::move(answer));
    Frame response;
    model::Joined joined;
    model::RopeReader reader(reading->rope(), joined);
    std::string receipt;
    for (model::RopeReader::Field field; reader.next(field);) {
      if (field.key == wire::key(1, wire::Type::bytes))
        append_delivery(response, field.bytes, reading, partition);
      if (field.key == wire::key(4, wire::Type::bytes))
        wire::put(receipt, 4, fmt::format("{}{}{}", partition, receipt_separator, joined.of(field.bytes)));
    }
    response.append(receipt);
    reply(std::move(response));
  }

  void wind_up() override { finish(model::shutting_down()); }

  v1::PullRequest request_;
  RecordRef record_;
  model::Time deadline_;
  std::vector<std::uint32_t> todo_;
  // Some partition has, in this sweep.
  bool answered_ = false;
};

class RoutedSettle final : public RoutedUnary {
 public:
  using RoutedUnary::RoutedUnary;

  Acks acks() const override { return Acks::only; }

 private:
  void serve(const std::shared_ptr<const FrameReading>& request) override {
    const auto decoded =
        frontend::decode_settle_request(model::Joined().of(request->rope()), settings().max_tag_ranges);
    if (const auto* refusal = std::get_if<model::Refusal>(&decoded)) return finish(*refusal);
    const auto& settle = std::get<frontend::SettleRequest>(decoded);
    resolve(access::Right::consume, settle.queue, Missing::refuse,
            [this, request, receipt = settle.receipt](const RecordRef& record) {
              Frame forwarded = frame_of(request->rope(), request);
              std::uint32_t partition = 0;
              const char* const end =
                  std::from_chars(receipt.data(), receipt.data() + receipt.size(), partition).ptr;
              const bool names_one = record->config.partitions > 1 && partition < record->config.partitions &&
                                     *end == receipt_separator;
              // Of two values protobuf takes the later. Any partition can say that it does not know a
              // receipt.
              std::string own_receipt;
              if (names_one) wire::put(own_receipt, 2, receipt.substr(end + 1 - receipt.data()));
              forwarded.append(own_receipt);
              ask(record, names_one ? partition : 0, frontend::method_named("Settle"), std::move(forwarded),
                  [this](Answer answer) { pass_on(std::move(answer)); });
            });
  }
};

}  // namespace

CallRef route_pull(Router& router, Setup setup) {
  return std::make_shared<RoutedPull>(router, std::move(setup));
}
CallRef route_settle(Router& router, Setup setup) {
  return std::make_shared<RoutedSettle>(router, std::move(setup));
}

}  // namespace fairlane::routing
