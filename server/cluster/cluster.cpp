#include "server/cluster/cluster.hpp"

#include <unistd.h>

#include <array>

#include "server/cluster/member/etcd_monitor.hpp"
#include "server/cluster/member/membership.hpp"
#include "server/cluster/member/partition_reconciler.hpp"
#include "server/logging/log.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

// A member that finds no etcd serves from its saved map after this long.
constexpr auto start_without_etcd = 2s;
constexpr auto save_interval = 200ms;
constexpr auto fetch_time = 15s;

std::string advertised(const config::Settings& settings, const config::Address& bound) {
  config::Address address = settings.advertise.host.empty() ? bound : settings.advertise;
  if (address.port == 0) address.port = bound.port;
  std::array<char, 256> host{};
  if (address.is_every_interface() && gethostname(host.data(), host.size() - 1) == 0)
    address.host = host.data();
  return address.to_string();
}

}  // namespace

struct Cluster::Impl {
  Impl(runtime::Broker& broker, const access::Security& security, Dialer& calls, Events handlers)
      : settings(broker.settings()),
        dialer(calls),
        events(std::move(handlers)),
        directory(settings),
        token(directory.identity().token()),
        etcd(settings, dialer, security),
        registry(settings, etcd, directory.saved_map(), directory.identity().cluster()),
        context{broker, directory, etcd, registry, directory.identity().name(), events.failed},
        limits{
            settings,
            [&broker](std::span<const model::QueueConfig> configs) { return broker.check_memory(configs); }},
        transfers(directory),
        fetcher(context, std::bind_front(&Impl::fetch_from, this)),
        reconciler(context, transfers, fetcher, limits),
        membership(context, reconciler.stored_partitions(),
                   [this] {
                     reconciler.wake();
                     events.lapsed();
                   }),
        monitor(context, membership),
        tls(security.to_peers) {}

  Metadata metadata_for(const v1::Forwarding& forwarding) const {
    return {{"authorization", "Bearer " + token}, {forwarding_header, forwarding.SerializeAsString()}};
  }

  std::shared_ptr<const access::TlsClient> peer_tls() const {
    const std::lock_guard lock(mutex);
    return tls;
  }

  absl::Status fetch_from(const Map& map, const std::string& broker, const v1::FetchRequest& request,
                          v1::FetchResponse& response) {
    const auto member = map.members.find(broker);
    if (member == map.members.end()) return absl::UnavailableError("it has left the cluster");
    v1::Forwarding forwarding;
    forwarding.set_client("(cluster)");
    forwarding.set_internal(true);
    // `turn` is the revision that the callee must have applied, here the one that began the move.
    forwarding.set_turn(request.move());
    bool parsed = false;
    const absl::Status status =
        dialer.call({member->second.address(), peer_tls(), "/fairlane.cluster.v1.Peer/Fetch",
                     metadata_for(forwarding), request.SerializeAsString(), Clock::now() + fetch_time,
                     [&](std::string_view bytes) {
                       parsed = response.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
                     },
                     [this] { return !etcd.stopped(); }});
    return !status.ok() || parsed ? status : absl::InternalError("its answer is malformed");
  }

  model::Duration save_map() try {
    const MapRef map = registry.map();
    if (!membership.admitted() || !map->from_etcd || map == saved) return BackgroundThread::until_woken;
    // Saves are spaced out, or a large map would be written again after every change.
    if (Clock::now() < next_save) return next_save - Clock::now();
    const model::Time start = Clock::now();
    directory.save(*map);
    saved = map;
    next_save = Clock::now() + std::max<model::Duration>(save_interval, 20 * (Clock::now() - start));
    return BackgroundThread::until_woken;
  } catch (const storage::Error& error) {
    log::warn("disk_error", error.what());
    return 10s;
  }

  const config::Settings& settings;
  Dialer& dialer;
  const Events events;
  MemberDirectory directory;
  const std::string token;
  Etcd etcd;
  Registry registry;
  MemberContext context;
  const CatalogLimits limits;
  OutgoingTransfers transfers;
  PartitionFetcher fetcher;
  PartitionReconciler reconciler;
  Membership membership;
  EtcdMonitor monitor;
  model::Time started;
  MapRef saved;
  model::Time next_save;
  mutable std::mutex mutex;
  std::shared_ptr<const access::TlsClient> tls;
  BackgroundThread change_thread;
  BackgroundThread fetch_thread;
  BackgroundThread save_thread;
};

Cluster::Cluster(runtime::Broker& broker, const access::Security& security, Dialer& dialer, Events events)
    : impl_(std::make_unique<Impl>(broker, security, dialer, std::move(events))) {}

Cluster::~Cluster() { leave(); }

void Cluster::start(const config::Address& bound) {
  Impl& self = *impl_;
  self.started = Clock::now();
  self.change_thread.start("fl-changer");
  self.fetch_thread.start("fl-sender");
  self.save_thread.start("fl-saver", [&self] { return self.save_map(); });
  self.fetcher.start();
  self.reconciler.start([&self] {
    self.save_thread.wake();
    return self.membership.admitted();
  });
  self.registry.start([&self] { self.reconciler.wake(); });
  self.membership.start(advertised(self.settings, bound));
  self.monitor.start();
}

absl::StatusOr<bool> Cluster::ready() {
  Impl& self = *impl_;
  if (self.reconciler.ready()) {
    self.monitor.set_serving();
    return true;
  }
  if (const std::string fault = self.registry.fault(); !fault.empty())
    return absl::FailedPreconditionError(fault);
  const std::string cause = self.membership.has_duplicate() ? "" : etcd_fault();
  if (cause.empty()) return false;
  const model::Duration waited = Clock::now() - self.started;
  if (!self.directory.identity().newcomer() && !map()->head.cluster().empty()) {
    if (waited < start_without_etcd) return false;
    log::warn("etcd_unreachable", cause + "; durable queues are served as they were last known");
    self.monitor.set_serving(cause);
    return true;
  }
  if (waited < self.settings.membership_timeout) return false;
  return absl::UnavailableError("cannot join the cluster: " + cause);
}

void Cluster::leave() {
  Impl& self = *impl_;
  self.etcd.set_stopped(true);
  self.monitor.stop();
  self.change_thread.stop();
  self.fetch_thread.stop();
  self.fetcher.stop();
  self.registry.stop();
  self.reconciler.stop();
  self.save_thread.stop();
  self.membership.leave();
  self.next_save = {};
  self.save_map();
}

void Cluster::set_security(const access::Security& security) {
  impl_->etcd.set_security(security);
  const std::lock_guard lock(impl_->mutex);
  impl_->tls = security.to_peers;
}

const std::string& Cluster::name() const { return impl_->context.name; }
const CatalogLimits& Cluster::catalog_limits() const { return impl_->limits; }
MapRef Cluster::map() const { return impl_->registry.map(); }
std::uint64_t Cluster::version() const { return impl_->registry.version(); }
std::shared_ptr<const access::TlsClient> Cluster::peer_tls() const { return impl_->peer_tls(); }
Metadata Cluster::metadata_for(const v1::Forwarding& forwarding) const {
  return impl_->metadata_for(forwarding);
}

std::string Cluster::etcd_fault() const { return impl_->monitor.fault(); }

bool Cluster::follows_etcd() const {
  return impl_->reconciler.ready() && impl_->registry.fault().empty() && impl_->etcd.outage().cause.empty();
}

// Without etcd there is nothing to wait for.
bool Cluster::has_applied(std::uint64_t revision) const {
  return impl_->context.broker.ownership().applied() >= revision || !follows_etcd();
}

void Cluster::change(Edit edit, std::function<void(model::Outcome)> done) {
  impl_->change_thread.post(
      [&self = *impl_, asked = Clock::now(), edit = std::move(edit), done = std::move(done)] {
        // The wait counts from the start of an outage, so that callers hear of a long one at once.
        done(self.registry.change(edit, asked,
                                  std::min(Clock::now(), self.etcd.outage().since) + Etcd::default_timeout));
      });
}

void Cluster::fetch(v1::FetchRequest request, std::function<void(Fetched)> done) {
  impl_->fetch_thread.post([&transfers = impl_->transfers, request = std::move(request),
                            done = std::move(done)] { done(transfers.fetch(request)); });
}

metrics::ClusterInfo Cluster::describe() const {
  const Impl& self = *impl_;
  const MapRef current = map();
  metrics::ClusterInfo info{.broker = name(),
                            .etcd_usable = etcd_fault().empty(),
                            .etcd_requests = self.etcd.requests(),
                            .etcd_failures = self.etcd.failures(),
                            .fetched_bytes = self.fetcher.fetched_bytes(),
                            .finished_moves = self.fetcher.finished_moves()};
  for (const auto& [broker, member] : current->members)
    ++(!current->up.contains(broker) ? info.down : member.draining() ? info.draining : info.up);
  current->for_each_partition([&](const RecordRef& record, std::uint32_t, const v1::Partition& partition) {
    if (record->deleting) return;
    if (!current->up.contains(partition.owner())) ++info.unavailable_partitions;
    if (partition.move() != 0) ++info.moving_partitions;
  });
  for (const runtime::QueueRef& queue : self.context.broker.list()) {
    if (queue->is_owned()) info.epochs.emplace_back(queue->name, queue->epoch);
  }
  return info;
}

}  // namespace fairlane::cluster
