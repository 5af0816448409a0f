#include "server/routing/deliveries.hpp"

#include "common/fields.hpp"
#include "server/model/partition_names.hpp"

namespace fairlane::routing {

void append_delivery(Frame& response, const Rope& delivery, const Frame::Owner& owner,
                     std::uint32_t partition, const Retag& retag) {
  using wire::Type;
  model::Joined joined;
  model::RopeReader reader(delivery, joined);
  // A broker writes the messages last.
  std::string head;
  Rope messages = delivery;
  model::TagRange tags;
  for (model::RopeReader::Field field; reader.next(field);) {
    if (field.key == wire::key(15, Type::bytes)) {
      ++tags.count;
      if (!retag) break;
      continue;
    }
    if (field.key == wire::key(3, Type::varint)) {
      tags.first = {field.varint};
    } else if (field.key == wire::key(4, Type::varint)) {
      wire::put(head, 4, field.varint + partition * model::ids_per_partition);
    } else {
      head += joined.of(messages.prefix(messages.size() - reader.rest().size()));
    }
    messages = reader.rest();
  }
  if (retag) tags.first = retag(tags);
  if (tags.first != model::Tag()) wire::put(head, 3, tags.first.value);

  std::array<char, 1 + wire::max_varint_size> key{};
  response.append({key.data(), wire::put_bytes_header(key.data(), 1, head.size() + messages.size())});
  response.append(head);
  response.append(messages, owner);
}

}  // namespace fairlane::routing
