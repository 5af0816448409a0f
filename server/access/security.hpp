#pragma once

#include <memory>

#include <absl/status/statusor.h>

#include "server/access/policy.hpp"
#include "server/access/tls_files.hpp"

namespace fairlane::access {

// All that SIGHUP reloads.
struct Security {
  PolicyRef policy;
  // Null without TLS.
  std::shared_ptr<const TlsFiles> tls;
  // In a cluster. Null without TLS.
  std::shared_ptr<const TlsClient> to_peers;
  std::shared_ptr<const TlsClient> to_etcd;
  std::string etcd_password;
};

absl::StatusOr<Security> load_security(const config::Settings& settings);

}  // namespace fairlane::access
