#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

#include <string>
#include <vector>

#include "client/cli/flags/flags.hpp"

namespace fairlane::cli {

// TLS and the token, from flags, or else from the environment.
class SecurityFlags {
 public:
  // They write to this object.
  std::vector<Flag> flags();

  // Call it once, after parsing and before any thread starts: it takes FAIRLANE_TOKEN out of the
  // environment, so that no child process gets it.
  Status apply(ConnectionOptions& connection) const;

 private:
  bool tls_ = false;
  bool insecure_ = false;
  TlsOptions files_;
  std::string token_file_;
};

}  // namespace fairlane::cli
