#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <string>

#include <fairlane/cluster/v1/etcd.pb.h>

#include "server/access/security.hpp"
#include "server/cluster/base/dialer.hpp"

namespace fairlane::cluster {

// The broker's client for etcd. It stays with one member until that fails, and logs in when it has to. Any
// thread may use it.
class Etcd {
 public:
  using Message = google::protobuf::Message;
  // Long enough for etcd to elect a leader.
  static constexpr std::chrono::seconds default_timeout{5};

  Etcd(const config::Settings& settings, Dialer& dialer, const access::Security& security);

  void set_security(const access::Security& security);
  // While the client is stopped, every call fails.
  void set_stopped(bool stopped) { stopped_ = stopped; }
  bool stopped() const { return stopped_; }

  // `method` is a name such as "KV/Range". The call tries one member after another until the deadline, so the
  // request may take effect twice. An outage is reported as UNAVAILABLE.
  absl::Status call(const char* method, const Message& request, Message& response, model::Time deadline);
  // Makes one attempt, on one member.
  absl::Status call_once(const char* method, const Message& request, Message& response,
                         model::Time deadline = model::never);
  // Blocks until the watch fails, `receive` returns false, or another call switches to the next member.
  absl::Status watch(const v1::EtcdWatch& request, const std::function<bool(const v1::EtcdEvents&)>& receive);
  // Switches away from a member that answers but is of no use, such as one whose watch lags.
  void try_next_member() { ++member_; }

  struct Outage {
    // Empty while etcd answers.
    std::string cause;
    model::Time since = model::never;
  };
  Outage outage() const;
  std::uint64_t requests() const { return requests_; }
  std::uint64_t failures() const { return failures_; }

 private:
  Dialer::Call prepare(std::uint64_t member, const char* method, const Message& request) const;
  absl::Status exchange(Dialer::Call call, Message& response, model::Time deadline);
  absl::Status log_in(std::uint64_t member, model::Time deadline);
  void forget_token();
  absl::Status record_result(std::uint64_t member, const absl::Status& status);

  const config::Settings& settings_;
  Dialer& dialer_;
  std::atomic<bool> stopped_{false};
  // The current member, as an index modulo the number of members. It only rises.
  std::atomic<std::uint64_t> member_;
  std::atomic<std::uint64_t> requests_{0};
  std::atomic<std::uint64_t> failures_{0};

  mutable std::mutex mutex_;
  std::shared_ptr<const access::TlsClient> tls_;
  std::string password_;
  // Empty until the client has logged in.
  std::optional<std::string> token_;
  Outage outage_;
};

// Whether etcd has refused a request for its bytes or its number of operations.
bool is_too_large(const absl::Status& status);

}  // namespace fairlane::cluster
