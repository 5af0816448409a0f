#include <fairlane/message.hpp>

#include <algorithm>

#include "client/src/protocol/fields.hpp"

namespace fairlane {

using namespace detail;

namespace {

template <typename Visit>
void for_each_header(std::string_view message, Visit visit) {
  wire::Reader reader(message);
  for (wire::Field field; reader.next(field);) {
    if (field.key != fields::bytes(fields::Message::headers)) continue;
    Header header;
    wire::Reader entry(field.bytes);
    for (wire::Field part; entry.next(part);) {
      if (part.key == fields::bytes(fields::MapEntry::key)) header.name = part.bytes;
      if (part.key == fields::bytes(fields::MapEntry::value)) header.value = part.bytes;
    }
    visit(header);
  }
}

}  // namespace

// As in any protobuf map, the last entry of a name wins.
std::vector<Header> Message::headers() const {
  std::vector<Header> all;
  for_each_header(encoded_, [&](const Header& header) { all.push_back(header); });
  std::reverse(all.begin(), all.end());
  std::stable_sort(all.begin(), all.end(), [](const Header& a, const Header& b) { return a.name < b.name; });
  const auto same_name = [](const Header& a, const Header& b) { return a.name == b.name; };
  all.erase(std::unique(all.begin(), all.end(), same_name), all.end());
  return all;
}

std::optional<std::string_view> Message::header(std::string_view name) const {
  std::optional<std::string_view> value;
  for_each_header(encoded_, [&](const Header& header) {
    if (header.name == name) value = header.value;
  });
  return value;
}

std::chrono::system_clock::time_point Message::publish_time() const {
  return std::chrono::system_clock::time_point(
      std::chrono::duration_cast<std::chrono::system_clock::duration>(fields::decode_seconds(encoded_time_)));
}

}  // namespace fairlane
