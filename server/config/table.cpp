#include "server/config/table.hpp"

#include <absl/strings/ascii.h>

#include <algorithm>

#include "server/config/values.hpp"

namespace fairlane::config {
namespace {

using namespace std::chrono_literals;

constexpr std::uint64_t kib = 1ULL << 10;
constexpr std::uint64_t mib = 1ULL << 20;
constexpr std::uint64_t gib = 1ULL << 30;
constexpr std::uint64_t max_size = 1ULL << 50;
constexpr std::uint32_t max_threads = 1'024;
constexpr std::uint32_t max_count = 1'000'000'000;
constexpr std::uint32_t max_labels = 1'000'000;
// Stock gRPC clients refuse a response over 4 MiB, and a delivery adds its source, client and tags.
constexpr std::uint64_t largest_message = 4'000 * kib;

std::vector<Setting> make_table() {
  using S = Settings;
  return {
      {"listen", address(&S::listen), "Address for gRPC; port 0 picks a free port"},
      {"unix_socket", socket_path(&S::unix_socket), "A Unix socket on which gRPC is served too, without TLS"},
      {"http", address(&S::http), "Address for /metrics; port 0 picks a free port"},
      {"data_dir", directory(&S::data_dir),
       "Directory for the definitions of all queues and the messages of durable ones"},
      {"log_level", choice(&S::log_level, {"debug", "info", "warn", "error"}),
       "Least severe level that is logged"},
      {"log_format", choice(&S::log_format, {"text", "json"}), "Form of the log's lines"},
      {"keepalive_interval", duration(&S::keepalive_interval, 100ms, 2h),
       "Silence after which a connection is pinged"},
      {"keepalive_timeout", duration(&S::keepalive_timeout, 100ms, 2h),
       "Time to answer that ping, after which the connection is closed"},
      {"shutdown_grace", duration(&S::shutdown_grace, 0ms, 1h),
       "Time that consumers get to ack what they hold after SIGTERM"},

      {"access_file", file(&S::access_file),
       "Clients, their tokens and their rights; turns authentication on"},
      {"tls_certificate", file(&S::tls_certificate), "The broker's certificate chain, in PEM; turns TLS on"},
      {"tls_key", file(&S::tls_key), "The private key of that certificate, in PEM"},
      {"tls_client_ca", file(&S::tls_client_ca),
       "Authorities for clients' certificates, in PEM; turns mutual TLS on"},
      {"tls_require_client_certificate", on_off(&S::tls_require_client_certificate),
       "With mutual TLS, refuse a client that has only a token"},
      {"http_tls", on_off(&S::http_tls), "Use TLS on the HTTP port too"},
      {"http_auth", on_off(&S::http_auth), "Require a token on the HTTP port"},
      {"insecure", on_off(&S::insecure), "Allow listening beyond loopback without authentication or TLS"},

      {"etcd", addresses(&S::etcd),
       "The members of etcd, with commas between; makes this broker part of a cluster"},
      {"etcd_prefix", word(&S::etcd_prefix, "/"), "What the cluster's keys in etcd begin with"},
      {"broker_name", word(&S::broker_name),
       "This broker's name in the cluster; it stays with the data directory"},
      {"advertise", reachable_address(&S::advertise),
       "Address at which other brokers and clients reach this one; by default that of listen"},
      {"membership_timeout", duration(&S::membership_timeout, 2s, 10min),
       "Silence after which a broker counts as down, and its memory queues go to others"},
      {"etcd_tls_ca", file(&S::etcd_tls_ca),
       "Authorities for etcd's certificates, in PEM; turns TLS to etcd on"},
      {"etcd_tls_certificate", file(&S::etcd_tls_certificate),
       "The certificate chain to show to etcd, in PEM"},
      {"etcd_tls_key", file(&S::etcd_tls_key), "The private key of that certificate, in PEM"},
      {"etcd_user", word(&S::etcd_user, "@"), "The user to log in to etcd as"},
      {"etcd_password_file", file(&S::etcd_password_file), "A file with that user's password"},
      {"peer_tls_ca", file(&S::peer_tls_ca),
       "Authorities for other brokers' certificates, in PEM; by default tls_client_ca or the system's"},

      {"shards", count(&S::shards, 0, max_threads),
       "Threads that own queues; 0 is one for every four usable CPUs"},
      {"transport_threads", count(&S::transport_threads, 0, max_threads),
       "Threads that serve gRPC; 0 is one for each usable CPU that has no shard"},
      {"pin", on_off(&S::pin), "Bind threads and their memory to NUMA nodes"},

      {"auto_create", on_off(&S::auto_create), "Create a queue when it is first used"},
      {"storage", choice(&S::storage, {"durable", "memory"}), "Storage of a queue that sets none"},
      {"queue_max_bytes", size_or_zero(&S::queue_max_bytes, kib, max_size),
       "Capacity of a queue that sets none; 0 is 64 GiB if durable and 256 MiB in memory"},
      {"ack_timeout", duration(&S::ack_timeout, 1ms, 12h),
       "Time to ack a message, in a queue that sets none"},
      {"retry_backoff", duration(&S::retry_backoff, 0ms, 12h),
       "Wait after a message's first nack; it doubles with each further failure"},
      {"max_retry_backoff", duration(&S::max_retry_backoff, 0ms, 12h), "Longest wait after a nack"},

      {"segment_bytes", size_or_zero(&S::segment_bytes, 4 * kib, gib),
       "Size of a log file; 0 is 1/32 of the file system, from 64 KiB to 32 MiB"},
      {"queue_cache_bytes", size(&S::queue_cache_bytes, 0, max_size),
       "Memory for the waiting messages of one durable queue; the rest are read back"},
      {"disk_threads", count(&S::disk_threads, 1, max_threads),
       "Threads that write, sync and read for the queues"},

      {"max_memory", size_or_zero(&S::max_memory, mib, max_size),
       "Memory for messages, queues, calls and connections; 0 is half of what the process may use"},
      {"max_transit_memory", size_or_zero(&S::max_transit_memory, mib, max_size),
       "Memory for requests and responses on their way; 0 is a quarter of max_memory, or four requests"},
      {"max_message_bytes", size(&S::max_message_bytes, 1, largest_message),
       "Largest message, headers included"},
      {"max_request_bytes", size(&S::max_request_bytes, kib, gib), "Largest gRPC request"},
      {"max_header_bytes", size(&S::max_header_bytes, kib, mib), "Most metadata of one call"},
      {"max_name_bytes", count(&S::max_name_bytes, 16, 512),
       "Longest name of a queue, client, source or consumer"},
      {"max_request_batches", count(&S::max_request_batches, 1, max_count),
       "Most batches in one publish request"},
      {"max_tag_ranges", count(&S::max_tag_ranges, 1, 65'536),
       "Most acks, nacks and extensions in one request"},
      {"max_queues", count(&S::max_queues, 1, max_count), "Most queues"},
      {"max_queues_per_client", count(&S::max_queues_per_client, 1, max_count),
       "Most queues that one client has created"},
      {"max_connections", count(&S::max_connections, 1, max_count), "Most connections that have made a call"},
      {"max_connections_per_client", count(&S::max_connections_per_client, 1, max_count),
       "Most connections of one client"},
      {"max_pending_connections", count(&S::max_pending_connections, 1, max_count),
       "Most connections that have yet to make a call"},
      {"max_streams", count(&S::max_streams, 1, max_count), "Most open calls"},
      {"max_streams_per_client", count(&S::max_streams_per_client, 1, max_count),
       "Most open calls of one client"},
      {"max_clients", count(&S::max_clients, 1, max_count),
       "Most clients with messages or consumers in one queue"},
      {"max_sources", count(&S::max_sources, 1, max_count),
       "Most sources with messages, for one client in one queue"},
      {"max_producers", count(&S::max_producers, 1, max_labels),
       "Most producer ids that one queue remembers for deduplication"},
      {"max_producers_per_client", count(&S::max_producers_per_client, 1, max_count),
       "Most producer ids of one client, over all queues"},

      {"max_client_labels_per_queue", count(&S::max_client_labels_per_queue, 0, max_labels),
       "Most clients with metric series of their own, in one queue"},
      {"max_client_labels", count(&S::max_client_labels, 0, max_labels),
       "Most clients with metric series of their own, over all queues"},
      {"client_idle_timeout", duration(&S::client_idle_timeout, 1ms, 30 * 24h),
       "Time after which a client without messages or consumers is forgotten"},
  };
}

}  // namespace

const std::vector<Setting>& all_settings() {
  static const std::vector<Setting> table = make_table();
  return table;
}

const Setting* find_setting(std::string_view key) {
  for (const Setting& setting : all_settings()) {
    if (setting.key == key) return &setting;
  }
  return nullptr;
}

std::string flag_name(std::string_view key) {
  std::string name = "--" + std::string(key);
  std::replace(name.begin(), name.end(), '_', '-');
  return name;
}

std::string variable_name(std::string_view key) {
  return std::string(variable_prefix) + absl::AsciiStrToUpper(std::string(key));
}

}  // namespace fairlane::config
