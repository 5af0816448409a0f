#pragma once

#include <functional>
#include <memory>
#include <string>

#include "server/access/security.hpp"
#include "server/cluster/base/dialer.hpp"
#include "server/cluster/records/map_change.hpp"
#include "server/metrics/snapshot.hpp"
#include "server/runtime/broker.hpp"

namespace fairlane::cluster {

// This broker as a member of a cluster. Any thread may use it.
class Cluster {
 public:
  using Edit = std::function<model::Outcome(Change&)>;
  using Fetched = model::Result<v1::FetchResponse>;

  struct Events {
    // The broker's ownership of its memory queues may have lapsed, so their calls have to be checked.
    std::function<void()> lapsed;
    // The broker has to stop.
    std::function<void(absl::Status)> failed;
  };

  // May throw a storage::Error.
  Cluster(runtime::Broker& broker, const access::Security& security, Dialer& dialer, Events events);
  ~Cluster();

  // Call this once the dialer works. `bound` is where the broker listens.
  void start(const config::Address& bound);
  // Whether calls can be served: the broker has joined, or etcd is unreachable and it has a saved map.
  absl::StatusOr<bool> ready();
  // Call this while the dialer still works.
  void leave();
  void set_security(const access::Security& security);

  const std::string& name() const;
  const CatalogLimits& catalog_limits() const;
  MapRef map() const;
  // Rises with each new map.
  std::uint64_t version() const;
  // Empty while etcd can be read and written.
  std::string etcd_fault() const;
  // Whether the map and the broker's queues keep up with etcd. They can do so even while etcd refuses writes.
  bool follows_etcd() const;
  // Whether the broker's partitions agree with that revision of the catalog, or a later one.
  bool has_applied(std::uint64_t revision) const;

  // For calls to other brokers.
  std::shared_ptr<const access::TlsClient> peer_tls() const;
  Metadata metadata_for(const v1::Forwarding& forwarding) const;

  // These two call `done` on a background thread, or never if the broker stops first. change() runs the edit
  // on a current map, and map() shows the result before `done` is called.
  void change(Edit edit, std::function<void(model::Outcome)> done);
  void fetch(v1::FetchRequest request, std::function<void(Fetched)> done);

  metrics::ClusterInfo describe() const;

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace fairlane::cluster
