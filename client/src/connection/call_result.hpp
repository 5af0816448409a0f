#pragma once

#include <fairlane/status.hpp>

#include <string>

namespace fairlane::detail {

// How a call ended.
struct CallResult {
  Status status;
  // The broker's label for its refusal. Empty when the status comes from gRPC or from this side.
  std::string reason;
  // The call failed before it was sent.
  bool unconnected = false;
  // A proxy answered in place of the broker, with an error that may be transient.
  bool from_proxy = false;
  // gRPC has not told which HTTP status the proxy answered with. Another call may show it.
  bool lacks_http_status = false;

  bool is_disk_error() const { return reason == "disk_full" || reason == "disk_failed"; }
  // The broker is at a limit, and will have room again when other calls finish.
  bool is_overload() const {
    return reason == "memory_full" || reason == "too_many_connections" || reason == "too_many_streams";
  }
  // A queue is moving, or its broker or etcd is out of reach.
  bool is_cluster_error() const {
    return reason == "moved" || reason == "owner_unavailable" || reason == "etcd_unavailable";
  }
  // The broker or its proxy is reachable, but cannot take the work for now.
  bool is_transient_refusal() const {
    return is_disk_error() || is_overload() || is_cluster_error() || from_proxy;
  }

  // The broker ended the call deliberately, after revoking the messages that were still unacked.
  bool is_graceful() const {
    return reason == "shutting_down" || reason == "moved" || reason == "unknown_queue" ||
           reason == "unknown_group";
  }

  // Whether the same call may succeed later. That is so after a broken connection (which gRPC reports under
  // several codes), a shutdown or a transient refusal.
  bool is_outage() const {
    const Code code = status.code();
    return code == Code::unavailable || code == Code::cancelled || code == Code::unknown ||
           code == Code::internal || code == Code::ok || is_transient_refusal();
  }

  // Whether a request was refused for its contents, so that a part of it may be accepted. The broker would
  // refuse the whole request again on any connection.
  bool is_bad_request() const {
    return status.code() == Code::invalid_argument ||
           (status.code() == Code::resource_exhausted &&
            (reason.empty() || reason == "request_too_large" || reason == "too_many_sources"));
  }
};

inline CallResult no_answer() { return {{Code::unavailable, "no answer"}}; }

}  // namespace fairlane::detail
