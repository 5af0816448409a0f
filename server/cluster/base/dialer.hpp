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

// Its value is a v1::Forwarding.
inline constexpr const char* forwarding_header = "fairlane-forwarded-bin";

// Makes gRPC calls for threads that may wait. It keeps gRPC out of this folder.
class Dialer {
 public:
  struct Call {
    std::string address;
    // Null for none.
    std::shared_ptr<const access::TlsClient> tls;
    std::string path;
    Metadata metadata;
    std::string request;
    // One that has none is not half-closed after its request.
    model::Time deadline = model::never;
    std::function<void(std::string_view response)> receive;
    // Asked after each response, and a few times a second.
    std::function<bool()> wanted;
  };

  virtual ~Dialer() = default;
  // For any thread.
  virtual absl::Status call(const Call& call) = 0;
};

}  // namespace fairlane::cluster
