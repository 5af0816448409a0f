#include "server/routing/batches.hpp"

#include <algorithm>

#include <zlib.h>

#include "common/fields.hpp"

namespace fairlane::routing {
namespace {

// Messages of one source that are next to each other.
struct Stretch {
  std::string_view source;
  model::Duration delay;
  Rope entries;
};

Frame request_head(std::string_view queue, std::string_view producer_id, std::uint64_t sequence) {
  std::string head;
  wire::put(head, 1, queue);
  wire::put(head, 3, producer_id);
  if (sequence != 0) wire::put(head, 4, sequence);
  return Frame(std::move(head));
}

// Neighbours that can be one batch become one, so the result has no more batches than the request had.
void append_batches(Frame& request, std::span<const Stretch> stretches, const Frame::Owner& owner) {
  std::string head;
  for (auto first = stretches.begin(); first != stretches.end();) {
    const auto end = std::find_if(first, stretches.end(), [&](const Stretch& next) {
      return next.source != first->source || next.delay != first->delay;
    });
    head.clear();
    wire::put(head, 1, first->source);
    if (first->delay != model::Duration::zero()) {
      std::string delay;
      wire::put(delay, 1, first->delay.count() / std::nano::den);
      wire::put(delay, 2, first->delay.count() % std::nano::den);
      wire::put(head, 2, delay);
    }
    std::size_t length = head.size();
    for (auto next = first; next != end; ++next) length += next->entries.size();
    std::array<char, 1 + wire::max_varint_size> key{};
    request.append({key.data(), wire::put_bytes_header(key.data(), 2, length)});
    request.append(head);
    for (; first != end; ++first) request.append(first->entries, owner);
  }
}

uLong add_to_crc(uLong crc, std::string_view bytes) {
  return bytes.empty() ? crc : crc32_z(crc, reinterpret_cast<const Bytef*>(bytes.data()), bytes.size());
}

}  // namespace

// A CRC is linear, so names that count up could favour some partitions. The multiplication evens that out.
std::uint32_t partition_of(std::string_view client, std::string_view source, std::uint32_t partitions) {
  constexpr std::uint32_t multiplier = 2'654'435'761;
  const auto crc =
      static_cast<std::uint32_t>(add_to_crc(add_to_crc(add_to_crc(0, client), {"\0", 1}), source));
  return static_cast<std::uint32_t>(std::uint64_t{crc * multiplier} * partitions >> 32);
}

std::string queue_named_in(const Rope& request) {
  model::Joined joined;
  model::RopeReader reader(request, joined);
  std::string_view queue;
  for (model::RopeReader::Field field; reader.next(field);) {
    if (field.key == wire::key(1, wire::Type::bytes)) queue = joined.of(field.bytes);
  }
  return reader.failed() ? "" : std::string(queue);
}

std::vector<std::pair<std::uint32_t, Frame>> Split::of(const frontend::PublishScanner& scanner,
                                                       const Rope& request, const Frame::Owner& owner) const {
  std::vector<std::vector<Stretch>> shares(partitions);
  scanner.for_each_stretch([&](std::string_view source, model::Duration delay, const Rope& entries) {
    shares[partition_of(client, source.empty() ? default_source : source, partitions)].push_back(
        {source, delay, entries});
  });
  const auto used = std::ranges::count_if(shares, [](const auto& share) { return !share.empty(); });

  std::vector<std::pair<std::uint32_t, Frame>> requests;
  for (std::uint32_t i = 0; i < partitions; ++i) {
    // A request without messages still has to be confirmed by somebody.
    if (shares[i].empty() && !to_all && (used != 0 || i != 0)) continue;
    Frame& part = requests.emplace_back(i, Frame()).second;
    if (used == 1 && !shares[i].empty()) {
      part.append(request, owner);
    } else {
      part = request_head(scanner.queue(), scanner.producer_id(), scanner.sequence());
      append_batches(part, shares[i], owner);
    }
  }
  return requests;
}

Frame encode_request(std::string_view queue, const core::Publication& publication) {
  std::vector<Stretch> stretches;
  stretches.reserve(publication.batches().size());
  for (const core::Publication::Batch& batch : publication.batches())
    stretches.push_back(
        {publication.source(batch), batch.delay, Rope(batch.run->encoded(0, batch.run->count()))});
  Frame request = request_head(queue, publication.producer_id, publication.sequence);
  append_batches(request, stretches, nullptr);
  return request;
}

}  // namespace fairlane::routing
