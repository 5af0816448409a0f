#pragma once

#include <fairlane/admin.hpp>

#include <stdexcept>
#include <string>

#include "tests/bench/brokers/server_process.hpp"

namespace fairlane::bench {

inline const std::string queue_name = "bench";

// Throws unless the status is ok.
inline void check(const Status& status) {
  if (!status.ok()) throw std::runtime_error(status.message());
}

enum class Socket { tcp, unix_domain };

// A broker with default settings, on free ports. It ends as in a crash, with SIGKILL.
class Fairlaned : public ServerProcess {
 public:
  Fairlaned(const std::string& program, const std::string& folder, Socket socket = Socket::tcp,
            const std::vector<std::string>& flags = {});

  ConnectionOptions connection(const std::string& client = "bench") const {
    return {.server = socket_.empty() ? address_after("grpc=") : "unix:" + socket_, .client = client};
  }
  // Of a series without labels.
  double metric(const std::string& name) const;
  std::string http_address() const { return address_after("http="); }
  void create_queue(Storage storage, Ordering ordering = Ordering::per_source,
                    std::uint32_t partitions = 1) const;
  std::uint64_t unacked() const;

 private:
  std::string address_after(const std::string& label) const;

  // Empty for TCP.
  const std::string socket_;
};

}  // namespace fairlane::bench
