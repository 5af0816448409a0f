#pragma once

#include <fairlane/status.hpp>

#include <string>

namespace fairlane::detail {

// How a call ended.
struct CallResult {
  Status status;
  // The broker's label for its refusal. Empty when the status comes from gRPC or from this side.
  std::string reason;
  // The call never got on the wire.
  bool unconnected = false;
  // A proxy has answered in the broker's place, with an error that may pass.
  bool blames_proxy = false;

  bool blames_disk() const { return reason == "disk_full" || reason == "disk_failed"; }
  // A limit at which room comes back as others finish.
  bool blames_load() const {
    return reason == "memory_full" || reason == "too_many_connections" || reason == "too_many_streams";
  }
  // A queue is moving, or its broker or etcd is out of reach.
  bool blames_cluster() const {
    return reason == "moved" || reason == "owner_unavailable" || reason == "etcd_unavailable";
  }
  // The broker or its proxy is there, and cannot take the work for now.
  bool is_passing_refusal() const {
    return blames_disk() || blames_load() || blames_cluster() || blames_proxy;
  }

  // The broker has ended the call of its own accord, after revoking what was still unacked.
  bool is_orderly() const {
    return reason == "shutting_down" || reason == "moved" || reason == "unknown_queue" ||
           reason == "unknown_group";
  }

  // Whether the same call may succeed later: it met a broken connection, which gRPC reports under several
  // codes, a shutdown, or a refusal that passes.
  bool is_outage() const {
    const Code code = status.code();
    return code == Code::unavailable || code == Code::cancelled || code == Code::unknown ||
           code == Code::internal || code == Code::ok || is_passing_refusal();
  }

  // Whether a request was refused for what it holds, so that a part of it may pass. The broker then refuses
  // it on every connection.
  bool blames_request() const {
    return status.code() == Code::invalid_argument ||
           (status.code() == Code::resource_exhausted &&
            (reason.empty() || reason == "request_too_large" || reason == "too_many_sources"));
  }
};

inline CallResult no_answer() { return {{Code::unavailable, "no answer"}}; }

}  // namespace fairlane::detail
