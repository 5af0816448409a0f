// The access file, and the log that must not be forged.
#include <fnmatch.h>

#include <random>

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "server/access/access_file.hpp"
#include "server/logging/log_line.hpp"

namespace fairlane::access {
namespace {

using namespace std::chrono_literals;

std::string hash_of(std::string_view token) { return '"' + format_digest(digest_of(token)) + '"'; }

TEST(Token, HasTheDigestOfTheStandard) {
  const std::string abc = "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
  EXPECT_EQ(format_digest(digest_of("abc")), abc);
  EXPECT_EQ(parse_digest(abc), digest_of("abc"));
  EXPECT_EQ(parse_digest(abc.substr(0, abc.size() - 1)), std::nullopt);
  EXPECT_NE(new_token(), new_token());
  EXPECT_EQ(bearer_token("bEaReR  x "), "x");
  EXPECT_EQ(bearer_token("Basic x"), "");
}

TEST(Pattern, MatchesAsTheShellDoes) {
  std::mt19937 random(1);
  const auto draw = [&](std::string_view alphabet) {
    std::string text(random() % 8, ' ');
    for (char& c : text) c = alphabet[random() % alphabet.size()];
    return text;
  };
  int matched = 0;
  for (int round = 0; round < 20'000; ++round) {
    const std::string pattern = draw("ab.**");
    const std::string name = draw("aab.");
    ASSERT_EQ(matches(pattern, name), fnmatch(pattern.c_str(), name.c_str(), 0) == 0)
        << pattern << " " << name;
    matched += matches(pattern, name) ? 1 : 0;
  }
  EXPECT_GT(matched, 1000);
}

TEST(AccessFile, GivesEachClientItsOwnRightsAndNoOthers) {
  const PolicyRef policy =
      parse_access_file("f", "[clients.shop]\ntokens = [" + hash_of("t") +
                                 "]\npublish = ['shop.*']\n"
                                 "[clients.ops]\ncertificate_names = ['ops.example']\nadminister = ['*']\n")
          .value();
  const GrantRef shop = policy->identify({digest_of("t"), {"ops.example"}});
  ASSERT_NE(shop, nullptr);
  EXPECT_EQ(shop->client, "shop");
  EXPECT_TRUE(shop->may(Right::publish, "shop.a") && shop->may(Right::see, "shop.a"));
  EXPECT_FALSE(shop->may(Right::consume, "shop.a") || shop->may(Right::see, "shop") || shop->metrics);
  EXPECT_EQ(policy->identify({{}, {"other", "ops.example"}})->client, "ops");
  EXPECT_EQ(policy->identify({{}, {"ops"}}), nullptr);
  EXPECT_EQ(policy->identify({digest_of("wrong"), {"ops.example"}}), nullptr);
  EXPECT_EQ(policy->identify({}), nullptr);
}

TEST(AccessFile, MistakesAreNamedWithTheirLineAndWithoutTheirValue) {
  const std::vector<std::pair<std::string, std::string>> mistakes{
      {"[clients.a]\ntokens = ['fl_secret']", "f:2: clients.a.tokens is not valid; expected the hash"},
      {"[clients.a]\ntokens = [fl_secret]", "f:2: not valid TOML"},
      {"[clients.a]\ntoken = 'fl_secret'", "f:2: clients.a.token is unknown; the nearest key is tokens"},
      {"[clients.a]\npublish = ['fl_secret, b']", "f:2: clients.a.publish is not valid"},
      {"[clients.a]\ntokens = [" + hash_of("") + "]", "f:2: clients.a.tokens is not valid"},
      {"[clients.a]\ntokens = [" + hash_of("t") + "]\n[clients.b]\ntokens = [" + hash_of("t") + "]",
       "f:4: clients.b.tokens"},
      {"[clients.a]\n[clients.b]\ncertificate_names = ['a']", "f:2: clients.b is not valid"},
      {"[client.a]", "f:1: client is unknown; the nearest key is clients"},
      {"", "f: has no [clients.NAME]"}};
  for (const auto& [text, start] : mistakes) {
    const std::string message(parse_access_file("f", text).status().message());
    EXPECT_THAT(message, testing::StartsWith(start));
    EXPECT_THAT(message, testing::Not(testing::HasSubstr("secret")));
  }
}

TEST(Log, KeepsAnyTextInsideItsOwnField) {
  const std::array fields{log::Field{"client", "a b=\"c\\"}, log::Field{"rpc", "Pull"}};
  const log::Line line{std::chrono::system_clock::time_point(1500ms), "warn", "event", "x\n\xff", fields, 3};
  EXPECT_EQ(format(line, log::Format::text),
            R"(1970-01-01T00:00:01.500Z warn event "x\\x0a\\xff" client="a b=\"c\\" rpc=Pull suppressed=3)");
  EXPECT_EQ(format(line, log::Format::json),
            R"({"time":"1970-01-01T00:00:01.500Z","level":"warn","event":"event","message":"x\\x0a\\xff",)"
            R"("client":"a b=\"c\\","rpc":"Pull","suppressed":3})");
}

TEST(Log, LetsABurstThroughAndThenALineASecond) {
  log::Allowance allowance;
  const std::chrono::steady_clock::time_point start(1h);
  for (int i = 0; i < log::Allowance::burst; ++i) ASSERT_EQ(allowance.take(start), 0);
  EXPECT_EQ(allowance.take(start), std::nullopt);
  EXPECT_EQ(allowance.take(start + 999ms), std::nullopt);
  EXPECT_EQ(allowance.take(start + 1s), 2);
  EXPECT_EQ(allowance.take(start + 1s), std::nullopt);
}

}  // namespace
}  // namespace fairlane::access
