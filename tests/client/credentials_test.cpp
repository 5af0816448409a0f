// Tokens and the checks before dialling. Nothing here opens a socket; tests/e2e/test_cli_security.py does.
#include "client/src/security/credentials.hpp"

#include <gtest/gtest.h>

#include "common/secrets.hpp"

namespace fairlane::detail {
namespace {

std::string sample_token() { return "fl_" + std::string(64, 'a'); }
std::string sample_hash() { return "sha256:" + std::string(64, 'b'); }

TEST(Token, ItIsFoundHoweverItWasCopied) {
  const std::string token = sample_token();
  for (const std::string& text : {token, " " + token + "\r\n\n", "Bearer " + token, '"' + token + "\" \n",
                                  "token: " + token + "\nhash: " + sample_hash() + "\n"}) {
    const Result<std::string> parsed = parse_token(text, "it");
    ASSERT_TRUE(parsed.ok()) << parsed.status().message();
    EXPECT_EQ(*parsed, token);
  }
}

TEST(Token, AMistakeIsNamedAndNotQuoted) {
  const std::string token = sample_token();
  const std::pair<std::string, const char*> cases[] = {{" \n", "empty"},
                                                       {"token:\n", "empty"},
                                                       {sample_hash(), "hash"},
                                                       {"hash: " + sample_hash(), "hash"},
                                                       {token + "\n" + token, "several"},
                                                       {token + std::string(5000, 'a'), "too long"},
                                                       {token + "\xc2\xa0", "position 68"},
                                                       {token + '\0', "position 68"},
                                                       {"a\x7f" + token, "position 2"}};
  for (const auto& [text, cause] : cases) {
    const Status status = check({.token = text});
    EXPECT_EQ(status.code(), Code::invalid_argument) << cause;
    EXPECT_NE(status.message().find(cause), std::string::npos) << status.message();
    EXPECT_EQ(status.message().find("aaaa"), std::string::npos);
  }
}

TEST(Token, ItIsTakenOutOfMessages) {
  EXPECT_EQ(without_tokens("fl_1, " + sample_token() + " and home-made.", "home-made"),
            "fl_1, <token> and <token>.");
}

TEST(Token, OffLoopbackItNeedsTlsOrConsent) {
  for (const char* server :
       {"127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "LocalHost:1"}) {
    EXPECT_TRUE(check({.server = server, .token = "t"}).ok()) << server;
  }
  for (const char* server :
       {"192.0.2.1:1", "[2001:db8::1]:1", "127.0.0.1.invalid:1", "localhost.invalid:1"}) {
    EXPECT_EQ(check({.server = server, .token = "t"}).code(), Code::invalid_argument) << server;
    EXPECT_TRUE(check({.server = server}).ok());
    EXPECT_TRUE(check({.server = server, .token = "t", .tls = TlsOptions()}).ok());
    EXPECT_TRUE(check({.server = server, .token = "t", .insecure = true}).ok());
  }
}

}  // namespace
}  // namespace fairlane::detail
