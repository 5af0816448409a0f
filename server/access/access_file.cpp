#include "server/access/access_file.hpp"

#include <absl/strings/str_replace.h>

#include "server/config/toml_entry.hpp"
#include "server/model/names.hpp"

namespace fairlane::access {
namespace {

using config::Entry;

std::vector<std::string> read_patterns(const Entry& list) {
  std::vector<std::string> patterns;
  for (const Entry& entry : list.elements()) {
    // One that no queue could match is a slip, such as "a, b" or a regular expression.
    if (model::check_name("queue", absl::StrReplaceAll(patterns.emplace_back(entry.text()), {{"*", "x"}})))
      entry.expected("the name of a queue, in which * may stand for any characters");
  }
  return patterns;
}

void read_client(const std::string& name, const Entry& table, Policy& policy) {
  if (const auto refusal = model::check_client_name(name))
    throw config::Mistake(fmt::format("{}: {}", table.origin(), refusal->message));
  const auto grant = std::make_shared<Grant>(Grant{name});
  std::vector<std::string> certificate_names{name};
  Entry::Readers readers{{"tokens",
                          [&](const Entry& list) {
                            for (const Entry& entry : list.elements()) {
                              const std::optional<Digest> digest = parse_digest(entry.text());
                              if (!digest || same(*digest, digest_of("")))
                                entry.expected(
                                    "the hash of a token, \"sha256:...\" as `fairlaned token` prints it, and "
                                    "never the token itself");
                              if (!policy.add_token(*digest, grant))
                                entry.expected(fmt::format("a hash that client {} does not have already",
                                                           quote(policy.identify({digest})->client)));
                            }
                          }},
                         {"certificate_names", [&](const Entry& list) { certificate_names = list.texts(); }},
                         {"metrics", [&](const Entry& value) { grant->metrics = value.boolean(); }}};
  for (std::size_t right = 0; right < right_names.size(); ++right)
    readers.emplace(right_names[right],
                    [&, right](const Entry& list) { grant->patterns[right] = read_patterns(list); });
  table.read(readers);
  policy.add_client(grant);

  for (const std::string& certificate_name : certificate_names) {
    if (certificate_name.empty()) table.expected("certificate_names that are not empty");
    if (!policy.add_certificate_name(certificate_name, grant))
      table.expected(
          fmt::format("certificate_names that client {} does not have already; a client without that key has "
                      "its own name",
                      quote(policy.identify({std::nullopt, {certificate_name}})->client)));
  }
}

}  // namespace

absl::StatusOr<PolicyRef> parse_access_file(const std::string& path, const std::string& text) {
  auto policy = std::make_shared<Policy>();
  bool has_clients = false;
  try {
    const toml::table file = toml::parse(text);
    Entry(path, "", file).read({{"clients", [&](const Entry& clients) {
                                   has_clients = true;
                                   clients.for_each([&](const std::string& name, const Entry& table) {
                                     read_client(name, table, *policy);
                                   });
                                 }}});
  } catch (const toml::parse_error& error) {
    const toml::source_position& at = error.source().begin;
    return absl::InvalidArgumentError(fmt::format(
        "{}:{}: not valid TOML at column {}; text goes in quotes, and no key or table may come twice",
        printable(path), at.line, at.column));
  } catch (const config::Mistake& mistake) {
    return absl::InvalidArgumentError(mistake.what());
  }
  // A file that is caught while it is being written must not lock everybody out.
  if (!has_clients)
    return absl::InvalidArgumentError(
        printable(path) + ": has no [clients.NAME] table; to allow nobody, write [clients] alone");
  return policy;
}

}  // namespace fairlane::access
