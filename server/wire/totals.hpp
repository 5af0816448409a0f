#pragma once

#include <array>
#include <cstdint>

#include "common/fields.hpp"
#include "server/model/frame.hpp"

namespace fairlane::wire {

using namespace model;

// A PublishResponse.
struct Totals {
  std::uint64_t requests = 0;
  std::uint64_t messages = 0;
  std::uint64_t duplicates = 0;
  // Of the first request that is not confirmed.
  std::uint64_t partly_stored = 0;

  static Totals decode(std::string_view response) {
    const wire::Fields fields(response);
    return {fields.number(1), fields.number(2), fields.number(3), fields.number(4)};
  }

  Frame encode() const {
    std::array<char, 4 * (1 + wire::max_varint_size)> buffer{};
    char* out = wire::put_varint_field(buffer.data(), 1, requests);
    out = wire::put_varint_field(out, 2, messages);
    if (duplicates != 0) out = wire::put_varint_field(out, 3, duplicates);
    if (partly_stored != 0) out = wire::put_varint_field(out, 4, partly_stored);
    return Frame(std::string(buffer.data(), out));
  }
};

}  // namespace fairlane::wire
