#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

namespace fairlane::wire {

enum class Inflated : std::uint8_t { whole, too_large, malformed };

// Decompresses gzip or zlib data into `out`, and stops past `most` bytes. gRPC's own decompression has no
// limit, and a request of one megabyte can hold a gigabyte.
Inflated inflate_request(std::string_view compressed, std::size_t most, std::string& out);

}  // namespace fairlane::wire
