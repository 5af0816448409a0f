// The client library's reader of responses against protobuf, and the command line's splitter of lines.
#include <algorithm>

#include "client/cli/messaging/lines.hpp"
#include "client/src/dispatch/inbox.hpp"
#include "tests/fuzz/reference.hpp"
#include "tests/fuzz/target.hpp"

namespace fairlane::fuzz {
namespace {

void compare_message(const Message& ours, const v1::Delivery& delivery, int index) {
  const v1::Message& theirs = delivery.messages(index);
  expect(ours.payload() == theirs.payload(), "a payload differs");
  expect(ours.client() == delivery.client() && ours.source() == delivery.source(), "a name differs");
  expect(ours.id() == delivery.first_id() + index && ours.attempt() == delivery.attempt() &&
             ours.redelivered() == delivery.redelivered(),
         "a message's numbers differ");
  const Headers headers = headers_of(theirs);
  const auto same = [&](const Header& one, const auto& other) {
    return one.name == other.first && one.value == other.second && ours.header(one.name) == one.value;
  };
  expect(std::ranges::equal(ours.headers(), headers, same), "the headers differ");
}

// The broker writes each time as one field in the usual form, and the library counts on that. So times are
// compared only where protobuf has written them.
void compare_response(const std::string& bytes, const v1::ConsumeResponse& theirs, bool with_times) {
  const auto ours = detail::decode_response(detail::Bytes::of(bytes));
  expect(ours.has_value(), "a valid response is refused");
  expect(std::ranges::equal(ours->revoked, theirs.revoked(),
                            [](const detail::TagRange& one, const v1::TagRange& other) {
                              return one.first == other.first() && one.count == other.count();
                            }),
         "the revoked tags differ");
  expect(ours->released_below == theirs.released_below(), "the answer to a release differs");
  expect(ours->ack_timeout.has_value() == theirs.has_ack_timeout(), "only one has an ack timeout");
  if (with_times && ours->ack_timeout)
    expect(ours->ack_timeout->count() == nanos_of(theirs.ack_timeout()), "the ack timeout differs");

  auto next = ours->deliveries.begin();
  for (const v1::Delivery& delivery : theirs.deliveries()) {
    if (delivery.messages().empty()) continue;
    expect(next != ours->deliveries.end() && next->tags.first == delivery.first_tag(), "a delivery differs");
    // By itself and with ordinary tags, so that nothing is skipped as revoked.
    detail::Response alone{.bytes = ours->bytes, .deliveries = {*next}, .messages = next->tags.count};
    ++next;
    alone.deliveries[0].tags.first = 1;
    detail::Inbox inbox;
    inbox.add(std::move(alone));
    for (int i = 0; i < delivery.messages_size(); ++i) {
      expect(inbox.seek(), "a message is missing");
      const Message& message = *inbox.next();
      compare_message(message, delivery, i);
      const std::chrono::nanoseconds time = message.publish_time().time_since_epoch();
      expect(!with_times || time.count() == nanos_of(delivery.publish_time()), "a publish time differs");
    }
    expect(!inbox.seek(), "there is a message too many");
  }
  expect(next == ours->deliveries.end(), "there is a delivery too many");
}

// The library looks into a message only when the handler does, so it takes some responses that protobuf
// refuses. Reading those must still stay inside them.
void read_whole_response(const std::string& bytes) {
  auto response = detail::decode_response(detail::Bytes::of(bytes));
  if (!response) return;
  const std::string_view all = response->bytes.view;
  const auto owner = response->bytes.owner;
  const auto inside = [&](std::string_view part) {
    return part.empty() || (part.begin() >= all.begin() && part.end() <= all.end());
  };
  std::uint64_t left = response->messages;
  detail::Inbox inbox;
  inbox.add(*std::move(response));
  while (inbox.seek()) {
    const Message* message = inbox.next();
    expect(message != nullptr && left-- > 0, "the inbox has lost count");
    expect(inside(message->payload()), "a payload lies outside the response");
    for (const Header& header : message->headers())
      expect(inside(header.name) && inside(header.value), "a header lies outside the response");
  }
  expect(inbox.messages() == 0, "the inbox keeps messages that it cannot find");
}

// Each read's size comes from the byte that it starts at.
void split_lines(std::string_view input) {
  // It lives on, as allocating its buffer would take most of the time.
  static cli::LineBuffer buffer;
  expect(buffer.rest().empty(), "bytes are left after an LF");
  const std::string text = std::string(input) + "\n";
  std::string joined;
  for (std::string_view rest = text; !rest.empty();) {
    const std::size_t size = rest.copy(buffer.space().data(), 1 + static_cast<unsigned char>(rest[0]));
    buffer.filled(size);
    rest.remove_prefix(size);
    while (const auto line = buffer.next()) {
      expect(line->find('\n') == std::string_view::npos, "a line has an LF");
      joined.append(*line) += '\n';
    }
    expect(joined.size() + buffer.rest().size() + rest.size() == text.size(), "bytes are lost or doubled");
  }
  expect(joined == text, "the lines do not add up to the input");
}

void detect_wide_text(std::string_view input) {
  const bool is_wide = cli::wide_encoding(input).has_value();
  expect(!is_wide || !is_utf8(input) || input.find('\0') != std::string_view::npos,
         "UTF-8 text is taken for wide text");
  expect(!cli::is_wide_line(input) || input.ends_with('\0'), "an ordinary line is taken for wide text");
  std::string little;
  std::string big;
  for (const char c : input.substr(0, 64)) {
    if (c == '\0' || c == '\xFE' || c == '\xFF') continue;
    little += {c, '\0'};
    big += {'\0', c};
  }
  expect(little.size() < 4 ||
             (cli::wide_encoding(little) == "UTF-16LE" && cli::wide_encoding(big) == "UTF-16BE"),
         "Latin text in UTF-16 goes unnoticed");
}

void run_client(std::string_view input) {
  const std::string bytes(input);
  read_whole_response(bytes);
  if (v1::ConsumeResponse theirs; protobuf_parses(input, theirs)) {
    if (!takes_liberties(input, *theirs.GetDescriptor())) compare_response(bytes, theirs, false);
    theirs.DiscardUnknownFields();
    compare_response(theirs.SerializeAsString(), theirs, true);
  }
  split_lines(input);
  detect_wide_text(input);
}

}  // namespace

const Target client_target{"client", run_client, mutate_message};

}  // namespace fairlane::fuzz
