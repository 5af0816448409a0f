#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>

namespace fairlane::storage {

// The storage reports a failure by throwing this. It works on whole commits and on its own threads, so
// exceptions stay off the message path. The message is one printable line.
class Error : public std::runtime_error {
 public:
  enum class Kind : std::uint8_t { no_space, not_found, failed, damaged, folder_missing, unknown_version };

  Error(Kind kind, const std::string& message) : std::runtime_error(message), kind_(kind) {}

  // `action` is a verb, such as "sync".
  static Error from_errno(int number, std::string_view action, std::string_view path);
  static Error damage(std::string_view path, std::uint64_t offset, std::string_view what);

  Kind kind() const { return kind_; }
  // The damaged file, for an error of the kind `damaged`.
  const std::string& path() const { return path_; }

 private:
  Kind kind_;
  std::string path_;
};

}  // namespace fairlane::storage
