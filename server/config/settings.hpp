// Every setting of fairlaned, with its default. docs/reference/configuration.md describes them.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

#include "server/model/queue_config.hpp"

namespace fairlane::config {

struct Address {
  // A name, an IPv4 address, or an IPv6 address without brackets.
  std::string host;
  // Zero picks a free port.
  std::uint16_t port = 0;

  bool is_every_interface() const { return host == "0.0.0.0" || host == "::"; }
  // HOST:PORT, with an IPv6 address in brackets.
  std::string to_string() const {
    return (host.find(':') == std::string::npos ? host : "[" + host + "]") + ":" + std::to_string(port);
  }
};

// A queue that the config file asks for.
struct DeclaredQueue {
  // For errors, printable: "broker.toml:3: queues.orders".
  std::string origin;
  model::QueuePatch patch;
};

struct Settings {
  Address listen{"127.0.0.1", 7433};
  // Empty means none.
  std::string unix_socket;
  Address http{"127.0.0.1", 9433};
  std::string data_dir = "./fairlane-data";
  std::string log_level = "info";
  std::string log_format = "text";
  // A connection that does not answer a ping is closed, which frees its leases.
  std::chrono::milliseconds keepalive_interval{10'000};
  std::chrono::milliseconds keepalive_timeout{15'000};
  // How long consumers may go on acking after SIGTERM.
  std::chrono::milliseconds shutdown_grace{2'000};

  // Paths, of which an empty one is not set. An access file turns authentication on.
  std::string access_file;
  std::string tls_certificate;
  std::string tls_key;
  std::string tls_client_ca;
  bool tls_require_client_certificate = true;
  bool http_tls = false;
  bool http_auth = false;
  bool insecure = false;

  // Empty for a single broker.
  std::vector<Address> etcd;
  std::string etcd_prefix = "/fairlane";
  // Empty means the name in the data directory, or a random one.
  std::string broker_name;
  // Without a host it is `listen`, or the machine's name if that is every interface. CommandSender 0 is that
  // of `listen`.
  Address advertise;
  std::chrono::milliseconds membership_timeout{10'000};
  std::string etcd_tls_ca;
  std::string etcd_tls_certificate;
  std::string etcd_tls_key;
  std::string etcd_user;
  std::string etcd_password_file;
  // Empty means tls_client_ca, and without that the system's authorities.
  std::string peer_tls_ca;

  // Zero sizes them to the CPUs that the process may use.
  std::uint32_t shards = 0;
  std::uint32_t transport_threads = 0;
  bool pin = true;

  // Whether publishing to or consuming from an unknown queue creates it.
  bool auto_create = true;
  // Defaults for queues that do not set their own. Zero bytes means what is usual for the storage.
  std::string storage = "durable";
  std::uint64_t queue_max_bytes = 0;
  std::chrono::milliseconds ack_timeout{30'000};
  // The wait after a message's first nack. It doubles with each further failure, up to the maximum.
  std::chrono::milliseconds retry_backoff{100};
  std::chrono::milliseconds max_retry_backoff{30'000};

  // Zero fits segments to the size of the file system.
  std::uint64_t segment_bytes = 0;
  std::uint64_t queue_cache_bytes = 64U << 20;
  std::uint32_t disk_threads = 4;

  // Zero means half of the memory that the process may use.
  std::uint64_t max_memory = 0;
  // For requests and responses on their way. Zero means a quarter of max_memory, or four requests.
  std::uint64_t max_transit_memory = 0;
  std::uint64_t max_message_bytes = 3U << 20;
  std::uint64_t max_request_bytes = 16U << 20;
  std::uint64_t max_header_bytes = 16U << 10;
  std::uint32_t max_name_bytes = 512;
  std::uint32_t max_request_batches = 200'000;
  std::uint32_t max_tag_ranges = 32'768;
  std::uint32_t max_queues = 20'000;
  std::uint32_t max_queues_per_client = 15'000;
  // A connection is pending until a call on it has been accepted.
  std::uint32_t max_connections = 15'000;
  std::uint32_t max_connections_per_client = 12'000;
  std::uint32_t max_pending_connections = 4'000;
  // Open calls, on the whole broker and for one client.
  std::uint32_t max_streams = 50'000;
  std::uint32_t max_streams_per_client = 20'000;
  // Clients with messages or consumers in one queue.
  std::uint32_t max_clients = 100'000;
  // Sources with messages, for one client in one queue.
  std::uint32_t max_sources = 2'000'000;
  // Producer ids that one queue remembers, and all queues of one client.
  std::uint32_t max_producers = 10'000;
  std::uint32_t max_producers_per_client = 20'000;

  // Clients that get metric series of their own, in one queue and on the whole broker.
  std::uint32_t max_client_labels_per_queue = 1'024;
  std::uint32_t max_client_labels = 10'000;
  // A client without messages or consumers is forgotten, with its series, after this long.
  std::chrono::milliseconds client_idle_timeout{600'000};

  std::vector<DeclaredQueue> queues;
};

}  // namespace fairlane::config
