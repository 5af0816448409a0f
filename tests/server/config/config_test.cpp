#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <map>
#include <random>
#include <set>

#include "common/text.hpp"
#include "common/text_file.hpp"
#include "server/config/load.hpp"
#include "server/config/table.hpp"
#include "tests/common/scratch_directory.hpp"

namespace fairlane::config {
namespace {

using namespace std::literals;
using testing::EndsWith;
using testing::HasSubstr;
using testing::StartsWith;
using Words = std::vector<std::string>;
using Texts = std::map<std::string, std::string>;

std::vector<const char*> pointers(const Words& words) {
  std::vector<const char*> array;
  for (const std::string& word : words) array.push_back(word.c_str());
  array.push_back(nullptr);
  return array;
}

absl::StatusOr<Invocation> load(Words arguments, const Words& environment = {}) {
  arguments.insert(arguments.begin(), "fairlaned");
  return load_settings(static_cast<int>(arguments.size()), pointers(arguments).data(),
                       pointers(environment).data());
}

Settings settings(const Words& arguments, const Words& environment = {}) {
  return load(arguments, environment).value().settings;
}

std::string error(const Words& arguments, const Words& environment = {}) {
  return std::string(load(arguments, environment).status().message());
}

Texts shown(const Settings& values) {
  Texts texts;
  for (const Setting& setting : all_settings()) texts[setting.key] = setting.value.show(values);
  return texts;
}

class Config : public testing::Test, protected ScratchDirectory {
 protected:
  Words file(std::string_view content) { return {"--config", write("broker.toml", content)}; }
  std::string file_error(std::string_view content) {
    return absl::StrReplaceAll(error(file(content)), {{path() + "/", ""}});
  }
};

TEST_F(Config, NothingGivenServesWithTheDefaults) {
  EXPECT_EQ(load({}).value().action, Action::serve);
  EXPECT_EQ(shown(settings({})), shown({}));
  EXPECT_EQ(shown(settings(file(""))), shown({}));
}

TEST_F(Config, EverySettingReachesItsOwnFieldFromEveryOrigin) {
  const Texts expected = shown({.listen = {"::1", 1},
                                .unix_socket = "grpc.sock",
                                .http = {"localhost", 2},
                                .data_dir = "/srv/a b",
                                .log_level = "warn",
                                .log_format = "json",
                                .keepalive_interval = 24s,
                                .keepalive_timeout = 25s,
                                .shutdown_grace = 26s,
                                .access_file = "access.toml",
                                .tls_certificate = "certificate.pem",
                                .tls_key = "key.pem",
                                .tls_client_ca = "ca.pem",
                                .tls_require_client_certificate = false,
                                .http_tls = true,
                                .http_auth = true,
                                .insecure = true,
                                .etcd = {{"e1", 37}, {"::1", 38}},
                                .etcd_prefix = "/a/b",
                                .broker_name = "b-1",
                                .advertise = {"b-1.example", 39},
                                .membership_timeout = 40s,
                                .etcd_tls_ca = "etcd-ca.pem",
                                .etcd_tls_certificate = "etcd.pem",
                                .etcd_tls_key = "etcd.key",
                                .etcd_user = "me@here",
                                .etcd_password_file = "password",
                                .peer_tls_ca = "peer-ca.pem",
                                .shards = 3,
                                .transport_threads = 4,
                                .pin = false,
                                .auto_create = false,
                                .storage = "memory",
                                .queue_max_bytes = 50'001,
                                .ack_timeout = 6s,
                                .retry_backoff = 7ms,
                                .max_retry_backoff = 8min,
                                .segment_bytes = 20U << 10,
                                .queue_cache_bytes = 21,
                                .disk_threads = 22,
                                .max_memory = 9ULL << 30,
                                .max_transit_memory = 27U << 20,
                                .max_message_bytes = 10,
                                .max_request_bytes = 11U << 10,
                                .max_header_bytes = 28U << 10,
                                .max_name_bytes = 29,
                                .max_request_batches = 30,
                                .max_tag_ranges = 31,
                                .max_queues = 12,
                                .max_queues_per_client = 32,
                                .max_connections = 33,
                                .max_connections_per_client = 34,
                                .max_pending_connections = 35,
                                .max_streams = 13,
                                .max_streams_per_client = 14,
                                .max_clients = 15,
                                .max_sources = 16,
                                .max_producers = 23,
                                .max_producers_per_client = 36,
                                .max_client_labels_per_queue = 17,
                                .max_client_labels = 18,
                                .client_idle_timeout = 19h});
  const Texts defaults = shown({});
  Words flags;
  Words variables;
  std::ostringstream toml;
  std::map<std::string, int> uses;
  for (const auto& [key, text] : expected) {
    EXPECT_NE(text, defaults.at(key)) << key << " needs a value in this test";
    EXPECT_TRUE(++uses[text] == 1 || text == "false" || text == "true") << key << " shares a field";
    flags.insert(flags.end(), {flag_name(key), text});
    variables.push_back(variable_name(key).append("=").append(text));
    toml << key << " = '" << text << "'\n";
  }
  EXPECT_EQ(shown(settings(flags)), expected);
  EXPECT_EQ(shown(settings({}, variables)), expected);
  EXPECT_EQ(shown(settings(file(toml.str()))), expected);

  const Settings s = settings(flags);
  EXPECT_EQ(s.listen.host, "::1");
  EXPECT_EQ(s.queue_max_bytes, 50'001);
}

TEST_F(Config, AFlagBeatsAVariableWhichBeatsTheFile) {
  const std::string toml =
      write("a.toml", "max_queues = 1\nmax_streams = 1\nmax_clients = 1_000\npin = false\n");
  const Settings s =
      settings({"--max-queues=4", "--max-queues", "3"}, {"FAIRLANE_CONFIG=" + toml, "FAIRLANE_MAX_QUEUES=2",
                                                         "FAIRLANE_MAX_STREAMS=2", "FAIRLANE_MAX_CLIENTS="});
  EXPECT_EQ(s.max_queues, 3);
  EXPECT_EQ(s.max_streams, 2);
  EXPECT_EQ(s.max_clients, 1000);
  EXPECT_FALSE(s.pin);
  EXPECT_EQ(settings(file("shards = 5"), {"FAIRLANE_CONFIG=" + toml}).max_queues, Settings{}.max_queues);
}

TEST_F(Config, ASwitchHasEveryUsualForm) {
  for (const Words& off :
       std::vector<Words>{{"--no-pin"}, {"--pin=false"}, {"--pin", "OFF"}, {"--pin", "--no-pin"}}) {
    const Settings s = settings(off);
    EXPECT_TRUE(!s.pin && s.auto_create) << off.back();
  }
  EXPECT_TRUE(settings({"--pin", "--shards", "1"}, {"FAIRLANE_PIN=0"}).pin);
}

TEST_F(Config, CommandsTakeTheSameSettings) {
  const Invocation check = load({"check", "--data-dir", "d"}).value();
  EXPECT_EQ(check.action, Action::check);
  EXPECT_EQ(check.settings.data_dir, "d");
  EXPECT_EQ(load({"--data-dir", "d", "repair"}).value().action, Action::repair);
  EXPECT_THAT(error({"check", "repair"}), HasSubstr("unexpected argument"));
}

TEST_F(Config, QueuesAreDeclaredWithOnlyTheKeysGiven) {
  const Settings declared =
      settings(file("[queues.\"a.b\"]\nordering = 'fifo'\nmax_bytes = '1GiB'\ngroups = ['x', 'y']\n"
                    "weights = {shop = 3}\n[queues.\"a.b\".quotas.shop]\nin_flight_messages = 4\n"));
  const model::QueuePatch& queue = declared.queues.at(0).patch;
  EXPECT_EQ(queue.name, "a.b");
  EXPECT_EQ(queue.ordering, model::Ordering::fifo);
  EXPECT_EQ(queue.max_bytes, 1U << 30);
  EXPECT_EQ(queue.groups, (Words{"x", "y"}));
  EXPECT_EQ(queue.weights.value().at("shop"), 3);
  EXPECT_EQ(queue.quotas.value().at("shop").in_flight_messages, 4);
  EXPECT_FALSE(queue.storage || queue.ack_timeout);

  EXPECT_THAT(file_error("[queues.q]\nmax_attempt = 3"),
              HasSubstr(":2: queues.q.max_attempt is unknown; the nearest key is max_attempts"));
  EXPECT_THAT(file_error("[queues.q]\nmax_attempts = -1"), HasSubstr("whole number"));
  EXPECT_THAT(file_error("[queues.q]\nmessage_ttl = 30"), HasSubstr("with its unit"));
  EXPECT_THAT(file_error("[[queues]]\nname = 'q'"), HasSubstr("[queues.orders]"));
}

TEST_F(Config, HelpAndVersionWorkWhileSettingsAreWrong) {
  const Invocation help = load({"--help"}, {"FAIRLANE_SHARDS=many"}).value();
  EXPECT_EQ(help.action, Action::print_text);
  for (const auto& [key, text] : shown({})) EXPECT_THAT(help.text, HasSubstr(flag_name(key) + " "));
  EXPECT_THAT(help.text, HasSubstr("  repair "));
  EXPECT_EQ(load({"--version"}, {"FAIRLANE_CONFIG=/missing"}).value().text,
            "fairlaned " FAIRLANE_VERSION "\n");
}

TEST_F(Config, PrintTopologyComesWithTheSettings) {
  const Invocation invocation = load({"--print-topology", "--shards", "3"}).value();
  EXPECT_EQ(invocation.action, Action::print_topology);
  EXPECT_EQ(invocation.settings.shards, 3);
}

TEST_F(Config, ABadValueIsNamedWithItsOriginAndWhatIsValid) {
  const std::string valid = "; expected a whole number from 0 to 1024";
  EXPECT_EQ(error({"--shards", "many"}), "--shards is \"many\"" + valid);
  EXPECT_EQ(error({"--shards"}), "--shards is \"\"" + valid);
  EXPECT_EQ(error({"--shards=1"}, {"FAIRLANE_SHARDS=-1"}), "FAIRLANE_SHARDS is \"-1\"" + valid);
  EXPECT_EQ(file_error("# note\n\nshards = 1.5\nack_timeout = 3"),
            "broker.toml:3: shards is \"1.5\"" + valid);
  EXPECT_EQ(file_error("shards = [1]"), "broker.toml:1: shards is an array" + valid);
  EXPECT_EQ(error({"--data-dir", "--no-pin"}), "--data-dir is \"\"; expected the path of a directory");
}

TEST_F(Config, RangesIncludeTheirEndsAndNothingBeyond) {
  const std::vector<std::array<std::string, 3>> last_valid_and_first_invalid{
      {"--max-message-bytes", "4000KiB", "4096001"},
      {"--max-message-bytes", "1", "0"},
      {"--ack-timeout", "12h", "12h1ms"},
      {"--ack-timeout", "1ms", "0"},
      {"--max-retry-backoff", "12h", "13h"},
      {"--max-memory", "0", "1"},
      {"--max-memory", "1MiB", "1048575"},
      {"--max-queues", "1", "0"},
      {"--max-queues", "1000000000", "4294967297"},
      {"--listen", "a:65535", "a:65536"},
      {"--log-level", "WARN", "loud"}};
  for (const auto& [flag, valid, invalid] : last_valid_and_first_invalid) {
    EXPECT_EQ(error({flag, valid}), "");
    EXPECT_THAT(error({flag, invalid}), StartsWith(flag + " is " + quote(invalid)));
  }
}

TEST_F(Config, AnAddressThatCouldMeanSomethingElseIsRefused) {
  for (const char* address : {"7433", ":7433", "0:7433", "127.1:7433", "::1:7433", "[a]:1", "host",
                              "host:", "http://host:1", "1.2.3.256:1", "a b:1", "host:+1"}) {
    EXPECT_THAT(error({"--listen", address}), HasSubstr("expected HOST:PORT")) << address;
  }
}

TEST_F(Config, SettingsThatContradictEachOtherAreBothNamed) {
  EXPECT_EQ(error({"--max-request-bytes", "1MiB"}),
            "max_message_bytes (3 MiB by default) must not be above --max-request-bytes (1 MiB)");
  EXPECT_EQ(error({"--retry-backoff", "2s"}, {"FAIRLANE_MAX_RETRY_BACKOFF=1s"}),
            "--retry-backoff (2s) must not be above FAIRLANE_MAX_RETRY_BACKOFF (1s)");
  EXPECT_THAT(error({"--http", "127.0.0.1:7433"}), HasSubstr("must differ"));
  EXPECT_EQ(error({"--http", "127.0.0.1:0", "--listen", "127.0.0.1:0"}), "");
}

TEST_F(Config, AnUnknownNameIsAnsweredWithTheNearest) {
  EXPECT_EQ(file_error("\nmax_queue = 1"),
            "broker.toml:2: unknown key \"max_queue\"; the nearest is max_queues");
  EXPECT_THAT(file_error("Max-Streams = 1"), EndsWith(" max_streams"));
  EXPECT_THAT(file_error("transport = 1"), EndsWith(" transport_threads"));
  EXPECT_THAT(file_error("[server]\nshards = 1"), HasSubstr("keys belong at the top level"));
  EXPECT_EQ(error({"--confg=a"}), "unknown flag \"--confg\"; the nearest is --config");
  EXPECT_THAT(error({"serve"}), StartsWith("unexpected argument \"serve\""));
  EXPECT_EQ(error({}, {"FAIRLANE_MAX_QUEUE=1"}),
            "unknown variable \"FAIRLANE_MAX_QUEUE\"; the nearest is FAIRLANE_MAX_QUEUES");
}

TEST_F(Config, VariablesOfOtherProgramsAreLeftAlone) {
  EXPECT_EQ(
      error({}, {"FAIRLANE_SERVER=a:1", "FAIRLANE_CLIENT=a", "FAIRLANE_PORT=tcp://a:1", "FAIRLANE_BIN=a",
                 "FAIRLANE_SERVICE_HOST=a", "FAIRLANE_HTTP_PORT=1", "FAIRLANE_", "FAIRLANE_=1", "SHARDS=x"}),
      "");
}

TEST_F(Config, EtcdsMembersAreAListInEitherSpelling) {
  for (const Words& given : {Words{"--etcd", "a:1, b:2"}, file("etcd = ['a:1', 'b:2']")})
    EXPECT_EQ(shown(settings(given)).at("etcd"), "a:1,b:2");
  for (const char* bad : {"http://a:2379", "a", "a:1,", "a:0"})
    EXPECT_THAT(error({"--etcd", bad}), HasSubstr("expected HOST:PORT without http://")) << bad;
  EXPECT_EQ(error({"--broker-name", "b"}), "--broker-name needs etcd too");
  EXPECT_THAT(error({"--etcd", "a:1", "--advertise", "0.0.0.0:1"}), HasSubstr("that others can reach"));
}

TEST_F(Config, AFileThatCannotBeUsedIsNamedWithTheCause) {
  EXPECT_EQ(error({"--config", path() + "/none"}),
            path() + "/none: cannot be read: No such file or directory");
  EXPECT_THAT(error({"--config", path()}), EndsWith("Is a directory"));
  EXPECT_THAT(error({"--config"}), HasSubstr("expected the path of a TOML file"));
  EXPECT_EQ(file_error(std::string((1U << 20) + 1, '#')), "broker.toml: is larger than 1 MiB");
  EXPECT_THAT(file_error("shards = 1\nshards = 2"),
              StartsWith("broker.toml:2: \"shards = 2\" is not valid TOML"));
  EXPECT_THAT(file_error("shards = 1\nshards = 2"), testing::Not(HasSubstr("in quotes")));
  EXPECT_THAT(file_error("ack_timeout = 30s"), HasSubstr("in quotes"));
  EXPECT_EQ(file_error("\n# caf\xe9"), R"(broker.toml:2: "# caf\xe9" is not UTF-8; save the file as UTF-8)");
  EXPECT_THAT(file_error("\xff\xfe#\0\x00\xd8"sv), HasSubstr("starts like UTF-16LE but is not"));
}

template <typename Char>
std::string bytes_of(const std::basic_string<Char>& text, bool big_endian) {
  std::string bytes;
  for (const Char c : text) {
    for (std::size_t i = 0; i < sizeof c; ++i)
      bytes += static_cast<char>(c >> 8 * (big_endian ? sizeof c - 1 - i : i));
  }
  return bytes;
}

TEST_F(Config, AFileReadsTheSameHoweverItWasSaved) {
  const std::string utf8 = "# ü\r\ndata_dir = 'é😀'\rshards = 2\n";
  const std::u16string utf16 = u"# ü\r\ndata_dir = 'é😀'\r\nshards = 2";
  const std::u32string utf32 = U"# ü\ndata_dir = 'é😀'\nshards = 2\n";
  Words files{utf8, "\uFEFF" + utf8};
  for (const bool big_endian : {false, true}) {
    files.insert(files.end(), {bytes_of(utf16, big_endian), bytes_of(u"\uFEFF" + utf16, big_endian),
                               bytes_of(utf32, big_endian), bytes_of(U"\uFEFF" + utf32, big_endian)});
  }
  for (const std::string& content : files) {
    EXPECT_EQ(shown(settings(file(content))), shown({.data_dir = "é😀", .shards = 2})) << printable(content);
  }
}

TEST_F(Config, AnyDamageGivesSettingsOrOnePrintableLine) {
  const std::string intact = "listen = \"[::1]:1\"\nmax_memory = '1.5GiB'\nshards = 2\npin = true\n";
  constexpr std::string_view damage = "\0\n\r\x1b\xff\"'=[]{}.\\-9 "sv;
  std::mt19937 random(1);
  int refused = 0;
  for (int round = 0; round < 500; ++round) {
    std::string content = intact;
    for (int i = 0; i <= round % 3; ++i)
      content[random() % content.size()] = damage[random() % damage.size()];
    for (const std::string& message : {file_error(content), error({content}), error({"--http", content}),
                                       error({}, {"FAIRLANE_PIN=" + content})}) {
      ASSERT_EQ(printable(message), message);
      refused += message.empty() ? 0 : 1;
    }
  }
  EXPECT_GT(refused, 1500);
}

TEST_F(Config, ASettingThatNeedsAnotherSaysWhich) {
  EXPECT_EQ(error({"--tls-key", "k"}), "--tls-key needs tls_certificate too");
  EXPECT_EQ(error({"--tls-key", "k", "--tls-certificate", "c"}, {"FAIRLANE_TLS_CLIENT_CA=a"}),
            "FAIRLANE_TLS_CLIENT_CA needs access_file too");
  EXPECT_EQ(file_error("\nhttp_auth = true"), "broker.toml:2: http_auth needs access_file too");
}

TEST_F(Config, ThePagesListEverySettingWithItsDefaultAndRange) {
  const std::string page = read_text_file(CONFIGURATION_PAGE).value() + read_text_file(LIMITS_PAGE).value();
  Texts defaults;
  for (const absl::string_view line : absl::StrSplit(page, '\n')) {
    const Words cells = absl::StrSplit(absl::StrReplaceAll(line, {{"`", ""}}), " | ");
    if (line.substr(0, 3) != "| `" || cells.size() < 4) continue;
    const std::string key = cells[0].substr(2);
    defaults[key] = cells[1] == "none" ? "" : cells[1];
    const Setting* setting = find_setting(key);
    ASSERT_NE(setting, nullptr) << key;
    const std::string valid = absl::StrReplaceAll(setting->value.valid, {{"a size from ", ""}});
    const bool has_range = !std::set<std::string>{"address", "name", "path", "switch"}.contains(cells[2]);
    EXPECT_TRUE(!has_range || valid == cells[2] || valid.ends_with(" " + cells[2])) << key << ": " << valid;
  }
  EXPECT_EQ(defaults, shown({}));
}

TEST_F(Config, TheFileOnThePageLoads) {
  const Words parts = absl::StrSplit(read_text_file(CONFIGURATION_PAGE).value(), "```");
  ASSERT_THAT(parts.at(1), StartsWith("toml\n"));
  EXPECT_EQ(settings(file(parts[1].substr(5))).max_memory, 4ULL << 30);
}

}  // namespace
}  // namespace fairlane::config
