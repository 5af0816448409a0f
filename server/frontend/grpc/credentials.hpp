// For server.cpp alone.
#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <utility>

#include <absl/strings/str_join.h>

#include "common/compat/server_credentials.hpp"
#include "server/access/tls_files.hpp"

namespace fairlane::frontend {

// TLS whose files can be replaced while the server runs. gRPC's C++ API can only poll files by itself, which
// would take up a bad one too; its C API asks before each handshake.
class ReloadableTls final : public compat::CoreServerCredentials {
 public:
  ReloadableTls(std::shared_ptr<const access::TlsFiles> files, const config::Settings& settings)
      : CoreServerCredentials(create(settings, this)), fresh_(std::move(files)) {}

  void replace(std::shared_ptr<const access::TlsFiles> files) {
    const std::lock_guard lock(mutex_);
    fresh_ = std::move(files);
  }

 private:
  // gRPC first fetches when the server starts, by which time `self` is constructed.
  static grpc_server_credentials* create(const config::Settings& settings, void* self) {
    const auto clients = settings.tls_client_ca.empty() ? GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE
                         : settings.tls_require_client_certificate
                             ? GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY
                             : GRPC_SSL_REQUEST_CLIENT_CERTIFICATE_AND_VERIFY;
    return grpc_ssl_server_credentials_create_with_options(
        grpc_ssl_server_credentials_create_options_using_config_fetcher(clients, fetch, self));
  }

  static grpc_ssl_certificate_config_reload_status fetch(void* pointer,
                                                         grpc_ssl_server_certificate_config** config) {
    auto& self = *static_cast<ReloadableTls*>(pointer);
    const std::lock_guard lock(self.mutex_);
    const auto files = std::exchange(self.fresh_, nullptr);
    if (!files) return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_UNCHANGED;
    // gRPC aborts without an authority, even when it asks clients for no certificate.
    const std::string authorities = files->client_authorities.empty()
                                        ? files->certificates
                                        : absl::StrJoin(files->client_authorities, "");
    const grpc_ssl_pem_key_cert_pair pair{files->key.c_str(), files->certificates.c_str()};
    *config = grpc_ssl_server_certificate_config_create(authorities.c_str(), &pair, 1);
    return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_NEW;
  }

  std::mutex mutex_;
  // Those that gRPC has yet to fetch.
  std::shared_ptr<const access::TlsFiles> fresh_;
};

}  // namespace fairlane::frontend
