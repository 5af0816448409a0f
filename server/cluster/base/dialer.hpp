#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <absl/status/status.h>

#include "server/access/tls_files.hpp"
#include "server/model/types.hpp"

namespace fairlane::cluster {

// Names and values.
using Metadata = std::vector<std::pair<std::string, std::string>>;

// This header's value is a serialised v1::Forwarding.
inline constexpr const char* forwarding_header = "fairlane-forwarded-bin";

// Makes blocking gRPC calls. The front end implements it, which keeps gRPC out of server/cluster.
class Dialer {
 public:
  struct Call {
    std::string address;
    // Null for a plaintext connection.
    std::shared_ptr<const access::TlsClient> tls;
    std::string path;
    Metadata metadata;
    std::string request;
    // A call without a deadline is a stream, and is not half-closed after its request.
    model::Time deadline = model::never;
    std::function<void(std::string_view response)> receive;
    // Returning false cancels the call. This is asked after each response, and a few times a second.
    std::function<bool()> wanted;
  };

  virtual ~Dialer() = default;
  // Any thread may call this.
  virtual absl::Status call(const Call& call) = 0;
};

}  // namespace fairlane::cluster
