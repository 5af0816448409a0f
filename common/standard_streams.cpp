// Linked into each program. A closed standard descriptor would be reused for a socket, and the program's
// output written into that.
#include <fcntl.h>
#include <unistd.h>

#include <initializer_list>

namespace {

// Opened the wrong way round, a descriptor fails as a closed one does.
void occupy_closed_descriptors() {
  for (const int fd : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", fd == STDIN_FILENO ? O_WRONLY : O_RDONLY);
  }
}

// gRPC opens a descriptor while its library is initialised, so main() would be too late.
[[gnu::used, gnu::section(".preinit_array")]] void (*const before_libraries)() = occupy_closed_descriptors;

}  // namespace
