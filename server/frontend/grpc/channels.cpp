#include "server/frontend/grpc/channels.hpp"

#include <algorithm>

#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include "common/compat/channel_arguments.hpp"
#include "server/net/connections.hpp"

namespace fairlane::frontend {
namespace {

constexpr std::chrono::seconds idle_channel_time{30};

}  // namespace

std::shared_ptr<grpc::Channel> Channels::get(const std::string& address,
                                             const std::shared_ptr<const access::TlsClient>& tls,
                                             const std::string& user) {
  const model::Time now = std::chrono::steady_clock::now();
  if (now >= next_sweep_) {
    // A call keeps its channel.
    std::erase_if(entries_, [&](const auto& entry) {
      return entry.second.channel.use_count() == 1 && now - entry.second.used_at > idle_channel_time;
    });
    next_sweep_ = now + idle_channel_time / 4;
  }
  Entry& entry = entries_[{address, user}];
  if (!entry.channel || entry.tls != tls || entry.channel->GetState(false) == GRPC_CHANNEL_TRANSIENT_FAILURE)
    entry = {dial(address, tls.get(), /*pings=*/!user.empty()), tls};
  entry.used_at = now;
  return entry.channel;
}

std::shared_ptr<grpc::Channel> Channels::dial(const std::string& address, const access::TlsClient* tls,
                                              bool pings) const {
  const auto timeout = static_cast<int>(settings_.membership_timeout.count());
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_CHANNELZ, 0);
  arguments.SetInt(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
  arguments.SetMaxReceiveMessageSize(-1);
  arguments.SetInt(GRPC_ARG_CLIENT_IDLE_TIMEOUT_MS, std::chrono::milliseconds(idle_channel_time).count());
  // The time for a connect.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, std::max(timeout / 4, 1000));
  // As for the server: what is not being read takes a fixed window.
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  arguments.SetInt(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, net::stream_window_bytes);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, 1 << 20);
  // Calls to a broker that hangs end about when the cluster counts it as down. etcd allows no pings this
  // often.
  if (pings) {
    arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, timeout / 4);
    arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, timeout / 2);
    arguments.SetInt(compat::ping_timeout_ms, timeout / 2);
    arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  }
  return grpc::CreateCustomChannel("dns:///" + address,
                                   tls == nullptr
                                       ? grpc::InsecureChannelCredentials()
                                       : grpc::SslCredentials({.pem_root_certs = tls->authorities,
                                                               .pem_private_key = tls->key,
                                                               .pem_cert_chain = tls->certificates}),
                                   arguments);
}

std::string cause_of(const grpc::Status& status) {
  const std::string text = status.error_message();
  // Newer releases add OpenSSL's reason after these words.
  const std::size_t last = text.rfind(": ", text.find("certificate verify failed"));
  if (text.starts_with("failed to connect") && last != std::string::npos) return text.substr(last + 2);
  return text.empty() ? "the call ended early" : text;
}

}  // namespace fairlane::frontend
