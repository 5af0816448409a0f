#pragma once

#include <sys/types.h>

#include <memory>
#include <string>

#include <absl/status/statusor.h>

namespace fairlane::net {

// The file of a listening Unix socket, which is removed with this object.
class SocketFile {
 public:
  // Binds `socket` to the path. It replaces a socket file that nothing listens on, but no other file.
  static absl::StatusOr<std::unique_ptr<SocketFile>> bind(int socket, const std::string& path);

  explicit SocketFile(std::string path);
  ~SocketFile();
  SocketFile(const SocketFile&) = delete;
  SocketFile& operator=(const SocketFile&) = delete;

 private:
  const std::string path_;
  const ino_t inode_;
};

}  // namespace fairlane::net
