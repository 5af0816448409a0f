#pragma once

#include <memory>
#include <string>

#include <grpc/grpc_security.h>
#include <grpcpp/security/server_credentials.h>

#include "common/compat/grpc_version.hpp"

#if __has_include(<grpc/credentials.h>)
#include <grpc/credentials.h>
#endif

namespace fairlane::compat {

// Lets a C++ server use credentials from gRPC's C API, which this header also declares. It owns them.
class CoreServerCredentials : public grpc::ServerCredentials {
#if FAIRLANE_GRPC_SINCE(64)
 public:
  explicit CoreServerCredentials(grpc_server_credentials* credentials) : ServerCredentials(credentials) {}
#else
 public:
  explicit CoreServerCredentials(grpc_server_credentials* credentials) : credentials_(credentials) {}
  ~CoreServerCredentials() override { grpc_server_credentials_release(credentials_); }

  // Unused: the calls do the authenticating.
  void SetAuthMetadataProcessor(const std::shared_ptr<grpc::AuthMetadataProcessor>&) override {}

 private:
  int AddPortToServer(const std::string& address, grpc_server* server) override {
    return grpc_server_add_http2_port(server, address.c_str(), credentials_);
  }

  grpc_server_credentials* credentials_;
#endif
};

}  // namespace fairlane::compat
