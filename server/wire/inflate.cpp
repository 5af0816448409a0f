#include "server/wire/inflate.hpp"

#define ZLIB_CONST
#include <zlib.h>

#include <algorithm>
#include <memory>

namespace fairlane::wire {

Inflated inflate_request(std::string_view compressed, std::size_t most, std::string& out) {
  constexpr int either_header = 32;
  constexpr std::size_t first_size = 16 << 10;
  z_stream stream{.next_in = reinterpret_cast<const Bytef*>(compressed.data()),
                  .avail_in = static_cast<uInt>(compressed.size())};
  out.clear();
  if (inflateInit2(&stream, MAX_WBITS + either_header) != Z_OK) return Inflated::malformed;
  const std::unique_ptr<z_stream, int (*)(z_stream*)> owner(&stream, inflateEnd);
  // Deflate packs by at most this. Pages that are reserved and not written cost nothing, and growing would
  // copy.
  constexpr std::size_t best_ratio = 1032;
  out.reserve(std::min(best_ratio * compressed.size(), most + 1));
  int result = Z_OK;
  while (result == Z_OK && stream.total_out <= most) {
    out.resize(std::min(std::max<std::size_t>(2 * stream.total_out, first_size), most + 1));
    stream.next_out = reinterpret_cast<Bytef*>(out.data()) + stream.total_out;
    stream.avail_out = static_cast<uInt>(out.size() - stream.total_out);
    result = inflate(&stream, Z_NO_FLUSH);
  }
  out.resize(stream.total_out);
  if (stream.total_out > most) return Inflated::too_large;
  return result == Z_STREAM_END && stream.avail_in == 0 ? Inflated::whole : Inflated::malformed;
}

}  // namespace fairlane::wire
