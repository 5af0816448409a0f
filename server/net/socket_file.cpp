#include "server/net/socket_file.hpp"

#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <system_error>

#include <fmt/core.h>

#include "common/text.hpp"

namespace fairlane::net {
namespace {

// Zero if the path is not a socket.
ino_t inode_of_socket(const std::string& path) {
  struct stat status {};
  return lstat(path.c_str(), &status) == 0 && S_ISSOCK(status.st_mode) ? status.st_ino : 0;
}

bool is_abandoned(const sockaddr_un& address) {
  const int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  const bool refused = connect(probe, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 &&
                       errno == ECONNREFUSED;
  close(probe);
  return refused;
}

}  // namespace

absl::StatusOr<std::unique_ptr<SocketFile>> SocketFile::bind(int socket, const std::string& path) {
  const auto failure = [&](std::string_view why) {
    return absl::UnavailableError(fmt::format("cannot listen for gRPC on {}: {}", printable(path), why));
  };
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  if (inode_of_socket(path) != 0) {
    if (!is_abandoned(address)) return failure("another program listens there");
    unlink(path.c_str());
  }
  if (::bind(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0)
    return std::make_unique<SocketFile>(path);
  return failure(errno == EADDRINUSE ? "a file of that name exists, and is left as it is"
                                     : std::generic_category().message(errno));
}

SocketFile::SocketFile(std::string path) : path_(std::move(path)), inode_(inode_of_socket(path_)) {}

// The inode is checked because another broker may have replaced the file with its own.
SocketFile::~SocketFile() {
  if (inode_ != 0 && inode_of_socket(path_) == inode_) unlink(path_.c_str());
}

}  // namespace fairlane::net
