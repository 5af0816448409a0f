#pragma once

#include <memory>
#include <set>
#include <string>

#include <absl/status/statusor.h>

#include "server/config/settings.hpp"

struct ssl_ctx_st;

namespace fairlane::access {

// The contents of the TLS files, which OpenSSL has accepted.
struct TlsFiles {
  // In PEM, written anew, so that gRPC reads exactly what was checked.
  std::string certificates;
  std::string key;
  std::set<std::string> client_authorities;
  // For the HTTP port. It asks for no client certificate.
  std::shared_ptr<ssl_ctx_st> context;
};

absl::StatusOr<TlsFiles> read_tls_files(const config::Settings& settings);

// For connections that the broker opens, in PEM.
struct TlsClient {
  // Empty means the system's.
  std::string authorities;
  // These may be empty.
  std::string certificates;
  std::string key;
};

// From paths, of which an empty one is not set.
absl::StatusOr<TlsClient> read_tls_client(const std::string& authorities, const std::string& certificate,
                                          const std::string& key);

}  // namespace fairlane::access
