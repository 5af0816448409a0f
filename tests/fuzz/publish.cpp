// The publish scanner against protobuf, and what becomes of the messages that it accepts: deliveries, dead
// letters and their return.
#include "server/runtime/encoding/dead_letters.hpp"
#include "server/runtime/encoding/publication.hpp"
#include "server/wire/publish_scanner.hpp"
#include "server/wire/response_queue.hpp"
#include "tests/fuzz/reference.hpp"
#include "tests/fuzz/target.hpp"

namespace fairlane::fuzz {
namespace {

// Low enough for a fuzzer's inputs to reach.
constexpr std::uint64_t message_limit = 1024;
constexpr std::string_view unnamed_source = "connection";
constexpr std::string_view dead_prefix = "fairlane-dead-";

bool obeys_publish_rules(const v1::PublishRequest& request) {
  constexpr std::int64_t year = 365 * 86'400;
  for (const v1::Batch& batch : request.batches()) {
    if (batch.source().size() > 512 || !is_within(batch.delay(), year)) return false;
  }
  return is_queue_name(request.queue()) && request.producer_id().size() <= 128 &&
         request.producer_id().empty() == (request.sequence() == 0);
}

// A message's size counts its bytes as they were sent, less the framing that a payload needs anyway.
bool has_oversized_message(std::string_view request) {
  const auto for_each = [](std::string_view rest, std::uint32_t number, auto visit) {
    for (int open_groups = 0; const auto field = take_field(rest);) {
      open_groups += field->type == RawField::group ? 1 : field->type == RawField::group_end ? -1 : 0;
      if (open_groups == 0 && field->type == RawField::bytes && field->number == number) visit(*field);
    }
  };
  constexpr std::size_t framing = 2 * (1 + 2);
  bool found = false;
  for_each(request, 2, [&](const RawField& batch) {
    for_each(batch.contents, 15,
             [&](const RawField& entry) { found |= entry.whole.size() > message_limit + framing; });
  });
  return found;
}

// As a consumer with a stock protobuf gets it.
v1::Delivery delivered(std::string_view source, model::Run& run) {
  wire::ResponseQueue responses;
  responses.add(model::Delivery::of("client", source, {1}, {&run, 0, run.count()}));
  std::string bytes;
  responses.take_all().for_each_part([&](std::string_view part) { bytes += part; });
  v1::ConsumeResponse response;
  expect(protobuf_parses(bytes, response) && response.deliveries_size() == 1,
         "protobuf cannot parse the delivery");
  return std::move(*response.mutable_deliveries(0));
}

void expect_message(const v1::Message& found, const std::string& payload, const Headers& headers,
                    std::string_view where) {
  expect(found.payload() == payload, "a payload differs", where);
  expect(headers_of(found) == headers, "the headers differ", where);
}

void dead_letter_and_parse(model::Run& run, std::uint32_t index, const v1::Message& message) {
  const auto dead = [](const char* name) { return std::string(dead_prefix) + name; };
  Headers sent = headers_of(message);
  Headers own = sent;
  std::erase_if(own, [](const auto& header) { return header.first.starts_with(dead_prefix); });

  // A publisher may have set those headers itself.
  const runtime::ParsedDeadLetter forged = runtime::parse_dead_letter(run.encoded(index, index + 1));
  expect(forged.queue == sent[dead("queue")] && forged.group == sent[dead("group")],
         "a redrive reads other headers than a consumer does");

  core::Publication letters;
  runtime::add_dead_letter(letters, "q", {0, 1, "g", "client", "s", "why", {&run, index, index + 1, 3}}, {});
  model::Run& letter = *letters.batches().at(0).run;
  Headers marked = own;
  marked.insert({{dead("queue"), "q"},
                 {dead("group"), "g"},
                 {dead("id"), std::to_string(index)},
                 {dead("attempts"), "3"},
                 {dead("reason"), "why"}});
  expect_message(delivered("s", letter).messages(0), message.payload(), marked, "as a dead letter");

  const runtime::ParsedDeadLetter parsed = runtime::parse_dead_letter(letter.encoded(0, 1));
  expect(parsed.queue == "q" && parsed.group == "g", "a dead letter has lost its origin");
  expect_message(delivered("s", *runtime::run_of(parsed.entry, {})).messages(0), message.payload(), own,
                 "after a redrive");
}

void compare_publication(const core::Publication& ours, const v1::PublishRequest& theirs) {
  expect(ours.producer_id == theirs.producer_id() && ours.sequence == theirs.sequence(),
         "the producer differs");
  std::vector<std::pair<const v1::Batch*, const v1::Message*>> all;
  for (const v1::Batch& batch : theirs.batches()) {
    for (const v1::Message& message : batch.messages()) all.emplace_back(&batch, &message);
  }
  expect(ours.messages() == all.size(), "the number of messages differs");

  std::size_t next = 0;
  for (const core::Publication::Batch& stretch : ours.batches()) {
    const v1::Delivery delivery = delivered(ours.source(stretch), *stretch.run);
    expect(std::cmp_equal(delivery.messages_size(), stretch.run->count()), "a run has miscounted");
    for (std::uint32_t i = 0; i < stretch.run->count(); ++i, ++next) {
      const auto [batch, message] = all[next];
      expect(delivery.source() == (batch->source().empty() ? unnamed_source : batch->source()),
             "a source differs");
      expect(stretch.delay.count() == nanos_of(batch->delay()), "a delay differs");
      expect_message(delivery.messages(static_cast<int>(i)), message->payload(), headers_of(*message),
                     "in a delivery");
      expect(stretch.run->size(i, i + 1) >= message->payload().size(), "a message counts as less than it is");
      // This is the slow part, and it treats each message by itself.
      if (next < 3) dead_letter_and_parse(*stretch.run, i, *message);
    }
  }
}

void run_publish(std::string_view input) {
  v1::PublishRequest theirs;
  const bool valid = protobuf_parses(input, theirs) && !takes_liberties(input, *theirs.GetDescriptor()) &&
                     obeys_publish_rules(theirs) && !has_oversized_message(input);

  // A scanner is used again and again, so this one has seen a request with every field.
  wire::PublishScanner scanner(message_limit);
  expect(!scanner.scan("\x0A\x01o\x12\x08\x0A\x01o\x7A\x03\x0A\x01o\x1A\x01o\x20\x01"),
         "a request is refused");
  // gRPC brings a request in pieces. Where they end follows from the input's size, which mutations change.
  std::vector<std::string_view> pieces;
  const std::size_t step = input.size() % 3 == 0 ? input.size() : input.size() % 61 + 1;
  for (std::size_t at = 0; at < input.size(); at += step) pieces.push_back(input.substr(at, step));
  if (const auto refusal = scanner.scan(model::Rope(pieces))) {
    expect(!valid, "a valid request is refused", refusal->message);
    return expect_plain_line(refusal->message);
  }
  expect(valid, "a request is accepted that is not valid");
  expect(scanner.request()->queue == theirs.queue(), "the queue differs");
  compare_publication(
      runtime::to_publication(*scanner.request(), scanner.request()->batches, unnamed_source, {}), theirs);
}

}  // namespace

const Target publish_target{"publish", run_publish, mutate_message};

}  // namespace fairlane::fuzz
