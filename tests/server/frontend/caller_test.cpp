#include "server/frontend/grpc/calls/caller.hpp"

#include <gtest/gtest.h>

namespace fairlane::frontend {
namespace {

TEST(CallerName, IsTheHeaderOrElseTheAddressWithoutItsPort) {
  runtime::SharedBudget budget{64 << 20, 0};
  net::Connections connections({}, budget);
  const auto caller = [&](const char* peer, std::optional<std::string_view> header = std::nullopt) {
    return identify({peer, header}, *access::Policy::open(), connections);
  };
  EXPECT_EQ(caller("ipv4:127.0.0.1:5000").client, "127.0.0.1");
  EXPECT_EQ(caller("ipv4:127.0.0.1:5000", "named").client, "named");
  EXPECT_EQ(caller("ipv6:%5B::1%5D:5000").client, "::1");
  EXPECT_EQ(caller("ipv6:%5B::1%5D:5000").default_source, "conn:[::1]:5000");
}

}  // namespace
}  // namespace fairlane::frontend
