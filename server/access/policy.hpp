// Who the clients are, and what each may do.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "server/access/token.hpp"

namespace fairlane::access {

// None implies another, except that each lets a client see the queue.
enum class Right : std::uint8_t { publish, consume, administer, see };

inline constexpr auto right_names = std::to_array<std::string_view>({"publish", "consume", "administer"});

// In a pattern, `*` stands for any run of characters.
bool matches(std::string_view pattern, std::string_view name);

struct Grant {
  // Empty where there is no authentication, and callers name themselves.
  std::string client;
  // Patterns of queues, for each of right_names.
  std::array<std::vector<std::string>, right_names.size()> patterns;
  bool metrics = false;

  bool may(Right right, std::string_view queue) const;
};
using GrantRef = std::shared_ptr<const Grant>;

// What a caller has shown.
struct Credentials {
  std::optional<Digest> token;
  // From a certificate that TLS has verified: its common name, and then its alternative names.
  std::vector<std::string> certificate_names;
  // In place of those: the client that a member of the cluster speaks for.
  std::string vouched_client;
  // The member acts for itself, as with a dead letter, and needs no right.
  bool internal = false;
};

// It does not change once it is shared; a reload makes another.
class Policy {
 public:
  // Without authentication: anybody may do anything.
  static std::shared_ptr<const Policy> open();

  void add_client(const GrantRef& grant) { by_client_[grant->client] = grant; }
  // False if the token or the name is taken.
  [[nodiscard]] bool add_token(const Digest& digest, GrantRef grant);
  [[nodiscard]] bool add_certificate_name(const std::string& name, GrantRef grant);

  bool authenticates() const { return anybody_ == nullptr; }
  // Null for an unknown caller. A token decides if there is one, so that a wrong one is never overlooked.
  GrantRef identify(const Credentials& credentials) const;

 private:
  GrantRef find(const Digest& digest) const;

  GrantRef anybody_;
  // By the first bytes of the digest. The time of that search tells nothing of a token.
  std::multimap<std::uint32_t, std::pair<Digest, GrantRef>> by_token_;
  std::map<std::string, GrantRef> by_certificate_name_;
  std::map<std::string, GrantRef> by_client_;
};
using PolicyRef = std::shared_ptr<const Policy>;

}  // namespace fairlane::access
