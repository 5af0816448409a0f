#include "server/net/intake.hpp"

#include <gtest/gtest.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <future>
#include <vector>

namespace fairlane::frontend {

using namespace model;
using namespace net;
namespace {

// Returns how long it took, on a thread of its own.
std::chrono::nanoseconds pass_through_a_socket(std::size_t bytes) {
  const auto pass = [bytes] {
    std::array<int, 2> ends{};
    EXPECT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()), 0);
    std::vector<char> block(4096);
    iovec space{block.data(), block.size()};
    msghdr message{.msg_iov = &space, .msg_iovlen = 1};
    const auto began = std::chrono::steady_clock::now();
    for (std::size_t done = 0; done < bytes; done += block.size()) {
      EXPECT_EQ(write(ends[0], block.data(), block.size()), block.size());
      EXPECT_EQ(recvmsg(ends[1], &message, 0), block.size());
    }
    for (const int end : ends) close(end);
    return std::chrono::steady_clock::now() - began;
  };
  return std::async(std::launch::async, pass).get();
}

TEST(Intake, AReaderPastItsAllowanceWaitsButNotForEver) {
  intake::allow(1000);
  EXPECT_GE(pass_through_a_socket(256 << 10), std::chrono::milliseconds(250));
  intake::allow(intake::unlimited);
}

}  // namespace
}  // namespace fairlane::frontend
