#pragma once

#include <fairlane/status.hpp>

#include <chrono>
#include <functional>
#include <optional>
#include <string>

namespace fairlane {

// The files are PEM, and are read again for each new connection, so they may be replaced at any time.
struct TlsOptions {
  // The authorities that may have signed the broker's certificate. Empty means the system's.
  std::string ca_file;
  // For mutual TLS: this client's certificate, followed by any intermediates, and its unencrypted key.
  std::string certificate_file;
  std::string key_file;
  // The name that the broker's certificate must have. Empty means the host of the server's address.
  std::string server_name;

  bool operator==(const TlsOptions&) const = default;
};

// How to reach a broker. Each Producer, Consumer and Admin opens a connection of its own.
struct ConnectionOptions {
  // HOST:PORT, or unix:PATH for the broker's Unix socket. For a cluster, several HOST:PORT with commas
  // between: any that is up is then asked which broker has the queue, and the connection goes there.
  std::string server = "127.0.0.1:7433";
  // The unit of fairness: 1 to 128 printable ASCII characters. Empty means this machine's address.
  // It also scopes sources and deduplication, so name it where the address can change.
  // A broker that authenticates ignores it.
  std::string client;
  // How long the broker may stay unreachable, out of room, or its disk failing, before the work fails.
  // milliseconds::max() keeps trying for ever.
  std::chrono::milliseconds give_up_after{30'000};
  // Told why, once for each outage. It may run on a thread of the library, and must not block or throw.
  std::function<void(const Status&)> on_outage;

  // A bearer token from `fairlaned token`. It decides who the client is, even beside a certificate.
  std::string token;
  // Nothing means plaintext.
  std::optional<TlsOptions> tls;
  // Allows a token without TLS to a server that is not loopback.
  bool insecure = false;
};

}  // namespace fairlane
