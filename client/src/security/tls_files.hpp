#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

#include <memory>
#include <string>

struct ssl_ctx_st;

namespace fairlane::detail {

// The current contents of the files in TlsOptions. They have been validated with OpenSSL, because gRPC, which
// uses it too, would only log what is wrong with a file.
struct TlsFiles {
  // PEM. Each is empty where there is no file.
  std::string authorities;
  std::string certificate;
  std::string key;
  // A client's context that holds them.
  std::shared_ptr<ssl_ctx_st> context;
};

Result<TlsFiles> load_tls_files(const TlsOptions& options);

}  // namespace fairlane::detail
