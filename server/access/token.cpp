#include "server/access/token.hpp"

#include <algorithm>
#include <charconv>
#include <stdexcept>

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <absl/strings/match.h>
#include <openssl/crypto.h>
#include <openssl/rand.h>
#include <openssl/sha.h>

namespace fairlane::access {
namespace {

constexpr std::string_view digest_prefix = "sha256:";

std::string hexadecimal(const Digest& bytes) {
  return absl::BytesToHexString({reinterpret_cast<const char*>(bytes.data()), bytes.size()});
}

}  // namespace

std::string new_token() {
  Digest random{};
  if (RAND_priv_bytes(random.data(), random.size()) != 1)
    throw std::runtime_error("the system gives no random numbers");
  // The prefix lets scanners for leaked secrets recognise it.
  return "fl_" + hexadecimal(random);
}

Digest digest_of(std::string_view token) {
  Digest digest{};
  if (SHA256(reinterpret_cast<const unsigned char*>(token.data()), token.size(), digest.data()) == nullptr)
    throw std::runtime_error("OpenSSL has no SHA-256");
  return digest;
}

bool same(const Digest& one, const Digest& other) {
  return CRYPTO_memcmp(one.data(), other.data(), one.size()) == 0;
}

std::string format_digest(const Digest& digest) { return std::string(digest_prefix) + hexadecimal(digest); }

std::optional<Digest> parse_digest(std::string_view text) {
  Digest digest{};
  if (!text.starts_with(digest_prefix)) return std::nullopt;
  text.remove_prefix(digest_prefix.size());
  if (text.size() != 2 * digest.size() || !std::all_of(text.begin(), text.end(), absl::ascii_isxdigit))
    return std::nullopt;
  for (std::size_t i = 0; i < digest.size(); ++i)
    std::from_chars(text.data() + 2 * i, text.data() + 2 * i + 2, digest[i], 16);
  return digest;
}

std::string_view bearer_token(std::string_view header) {
  constexpr absl::string_view scheme = "bearer ";
  const absl::string_view value(header.data(), header.size());
  if (!absl::StartsWithIgnoreCase(value, scheme)) return {};
  const absl::string_view token = absl::StripAsciiWhitespace(value.substr(scheme.size()));
  return {token.data(), token.size()};
}

}  // namespace fairlane::access
