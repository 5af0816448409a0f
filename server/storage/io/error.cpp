#include "server/storage/io/error.hpp"

#include <cerrno>
#include <system_error>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::storage {

Error Error::from_errno(int number, std::string_view action, std::string_view path) {
  const Kind kind = number == ENOSPC || number == EDQUOT || number == EFBIG ? Kind::no_space
                    : number == ENOENT                                      ? Kind::not_found
                                                                            : Kind::failed;
  return {kind,
          fmt::format("cannot {} {}: {}", action, printable(path), std::generic_category().message(number))};
}

Error Error::damage(std::string_view path, std::uint64_t offset, std::string_view what) {
  Error error(Kind::damaged, fmt::format("{} at offset {}: {}", printable(path), offset, what));
  error.path_ = path;
  return error;
}

}  // namespace fairlane::storage
