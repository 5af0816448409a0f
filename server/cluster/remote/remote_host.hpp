#pragma once

#include <atomic>
#include <unordered_set>

#include "server/cluster/cluster.hpp"
#include "server/cluster/remote/forwarded_call.hpp"
#include "server/service/partition/partition.hpp"

namespace fairlane::cluster {

// The partitions of the other brokers, for one event loop. An operation on one is the public RPC, with
// metadata that names the client and the partition.
class RemoteHost final : public service::PartitionHost {
 public:
  // Where a call goes.
  struct Target {
    service::PartitionAddress partition;
    // The broker first acts on this revision of the catalog.
    std::uint64_t revision = 0;
  };

  RemoteHost(Cluster& cluster, service::EventLoop& loop, PeerDialer& dialer)
      : cluster_(cluster), loop_(loop), dialer_(dialer) {}

  model::Result<std::unique_ptr<service::Partition>> open(const service::ContextRef& context,
                                                          service::PartitionAddress address) override;
  void report(const service::ContextRef& context, std::vector<service::PartitionAddress> partitions,
              model::Detail detail, std::uint64_t revision, Reported done) override;

  // The context cancels the call when it closes.
  ForwardedCallRef call(service::Context& context, const Target& target, const char* path,
                        ForwardedCall::Events events);
  // One request and its answer.
  void ask(service::Context& context, const Target& target, const char* path, model::Frame request,
           service::Done<model::Frame> done);
  void send(ForwardedCall& call, model::Frame request);
  // As ForwardedCall::let_finish(), for a bounded time.
  void let_finish(const ForwardedCallRef& call);
  // Gives the calls that are left some time, breaks them off, and calls back.
  void stop(model::Time deadline, const std::function<void()>& stopped);

  // Any thread may read these.
  alignas(128) std::atomic<std::uint64_t> forwarded_calls{0};
  std::atomic<std::uint64_t> forwarded_requests{0};

 private:
  ForwardedCallRef dial(const service::Caller& caller, const Target& target, const char* path);

  Cluster& cluster_;
  service::EventLoop& loop_;
  PeerDialer& dialer_;
  std::unordered_set<ForwardedCallRef> calls_;
};

// The response, or a refusal if another broker's answer is one or cannot be parsed.
template <class Response>
model::Result<Response> parse_answer(const model::Result<model::Frame>& answer) {
  if (!answer.ok()) return answer.refusal();
  if (Response response; response.ParseFromString(answer->to_string())) return response;
  return model::Refusal{model::Reason::owner_unavailable, "its answer is malformed"};
}

}  // namespace fairlane::cluster
