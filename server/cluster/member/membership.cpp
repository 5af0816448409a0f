#include "server/cluster/member/membership.hpp"

#include <fmt/core.h>

#include "server/logging/log.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;
using runtime::OwnershipDeadline;

constexpr int renewals_per_timeout = 6;
constexpr auto membership_retry = 100ms;
constexpr auto farewell_time = 700ms;

}  // namespace

Membership::Membership(MemberContext& parts, StoredPartitions stored_partitions,
                       std::function<void()> changed)
    : parts_(parts),
      applicant_{.identity = parts.home.identity(), .stored_partitions = std::move(stored_partitions)},
      changed_(std::move(changed)) {
  const access::Digest digest = access::digest_of(applicant_.identity.token());
  applicant_.member.set_volume(applicant_.identity.volume());
  applicant_.member.set_token_digest(digest.data(), digest.size());
  applicant_.presence.set_format(latest_format);
  applicant_.presence.set_place(parts.home.place());
  applicant_.presence.set_timeout_seconds(static_cast<std::uint32_t>(
      std::chrono::ceil<std::chrono::seconds>(parts.broker.settings().membership_timeout).count()));
}

void Membership::start(const std::string& address) {
  applicant_.member.set_address(address);
  agent_.start("fl-membership", [this] { return step(); });
}

// Counted from before the request, and a tenth less, for clocks that run at different speeds.
model::Duration Membership::lease_time() const {
  return parts_.broker.settings().membership_timeout * 9 / 10;
}

model::Duration Membership::renewal_interval() const {
  return parts_.broker.settings().membership_timeout / renewals_per_timeout;
}

model::Duration Membership::step() {
  const absl::Status status = registered_ ? renew() : join();
  const bool holds = parts_.broker.ownership().holds();
  if (std::exchange(held_, holds) && !holds) {
    log::warn("membership_lapsed",
              "the broker cannot renew its membership, so its memory queues are not served");
    changed_();
  }
  if (parts_.etcd.stopped()) return BackgroundThread::until_woken;
  const std::lock_guard lock(mutex_);
  trouble_ = std::string(status.message());
  return status.ok() && registered_ ? renewal_interval() : membership_retry;
}

std::string Membership::trouble() const {
  const std::lock_guard lock(mutex_);
  return trouble_;
}

model::Outcome Membership::check_rival(const Map& map) {
  const auto found = map.up.find(parts_.name);
  if (found == map.up.end() || found->second.place() == applicant_.presence.place()) {
    // In this order, so that the wait is never taken for a failure to join.
    const std::lock_guard lock(mutex_);
    if (has_rival_) trouble_.clear();
    has_rival_ = false;
    return std::nullopt;
  }
  const std::string rival = map.describe(parts_.name);
  if (admitted_ || rival_lease_.is_renewed()) {
    return model::Refusal{
        model::Reason::conflict,
        fmt::format("another {} is running: each needs a name and a data directory of its own", rival)};
  }
  const std::string waiting = fmt::format("waiting for the lease of an earlier {} to end", rival);
  if (!has_rival_.exchange(true)) log::info("awaiting_lease", waiting);
  return model::Refusal{model::Reason::owner_unavailable, waiting};
}

absl::Status Membership::read_presence(v1::EtcdEntries& found, model::Time deadline) {
  v1::EtcdRange range;
  range.set_key(parts_.registry.key(presence_key(parts_.name)));
  return parts_.etcd.call("KV/Range", range, found, deadline);
}

absl::Status Membership::observe_rival(model::Time deadline) {
  v1::EtcdEntries found;
  if (absl::Status status = read_presence(found, deadline); !status.ok() || found.entries().empty())
    return status;
  v1::EtcdLeaseName name;
  name.set_id(found.entries(0).lease());
  v1::EtcdLease lease;
  const model::Time asked = Clock::now();
  absl::Status status = parts_.etcd.call("Lease/LeaseTimeToLive", name, lease, deadline);
  // As for a renewal, the read shows that the answer is from the current leader's term.
  if (status.ok() && lease.header().raft_term() == found.header().raft_term()) {
    rival_lease_.observe(
        {name.id(), lease.header().raft_term(), std::chrono::seconds(lease.seconds()), asked, Clock::now()});
  }
  return status;
}

absl::Status Membership::join() {
  const model::Time deadline = Clock::now() + parts_.broker.settings().membership_timeout / 2;
  if (absl::Status status = parts_.registry.catch_up(deadline); !status.ok()) return status;
  if (absl::Status status = has_rival_ ? observe_rival(deadline) : absl::OkStatus(); !status.ok())
    return status;
  const auto start = OwnershipDeadline::now();
  model::Outcome refusal = check_rival(*parts_.registry.map());
  std::uint64_t turn = 0;
  if (!refusal) {
    v1::EtcdLeaseGrant grant;
    grant.set_seconds(applicant_.presence.timeout_seconds());
    v1::EtcdLease lease;
    if (absl::Status status = parts_.etcd.call("Lease/LeaseGrant", grant, lease, deadline); !status.ok())
      return status;
    applicant_.lease = lease.id();
    const auto enter = [&](Change& change) {
      turn = change.turn();
      const model::Outcome rival = check_rival(change.map());
      return rival ? rival : admit(change, applicant_);
    };
    refusal = parts_.registry.change(enter, model::Time::min(), deadline);
  }
  if (refusal && refusal->reason == model::Reason::conflict)
    parts_.fail(absl::FailedPreconditionError(refusal->message));
  if (refusal) return absl::UnavailableError(refusal->message);

  try {
    const std::string cluster = parts_.registry.map()->turn.cluster();
    if (applicant_.identity.cluster().empty())
      parts_.home.change_identity([&](v1::Identity& identity) { identity.set_cluster(cluster); });
    applicant_.identity.set_cluster(cluster);
  } catch (const storage::Error& error) {
    parts_.fail(absl::FailedPreconditionError(error.what()));
    return absl::FailedPreconditionError(error.what());
  }
  parts_.broker.ownership().begin(turn, start + lease_time());
  registered_ = admitted_ = true;
  changed_();
  return absl::OkStatus();
}

// A leader that has been deposed may still renew a lease. A linearizable read in the same term rules that
// out.
absl::Status Membership::renew() {
  const auto start = OwnershipDeadline::now();
  const model::Time deadline = Clock::now() + parts_.broker.settings().membership_timeout / 3;
  v1::EtcdLeaseName name;
  name.set_id(applicant_.lease);
  v1::EtcdLease lease;
  absl::Status status = parts_.etcd.call("Lease/LeaseKeepAlive", name, lease, deadline);
  v1::EtcdEntries found;
  if (status.ok()) status = read_presence(found, deadline);
  if (!status.ok()) return status;

  if (lease.seconds() <= 0 || found.entries().empty() || found.entries(0).lease() != applicant_.lease) {
    parts_.broker.ownership().end();
    registered_ = false;
    return absl::OkStatus();
  }
  if (lease.header().raft_term() != found.header().raft_term())
    return absl::UnavailableError("etcd is electing a leader");
  parts_.broker.ownership().extend(start + lease_time());
  // This also finds a watch that has gone silent.
  return parts_.registry.catch_up(deadline);
}

void Membership::leave() {
  agent_.stop();
  parts_.broker.ownership().end();
  if (!std::exchange(registered_, false)) return;
  parts_.etcd.set_stopped(false);
  v1::EtcdLeaseName name;
  name.set_id(applicant_.lease);
  v1::EtcdLease ignored;
  parts_.etcd.call("Lease/LeaseRevoke", name, ignored, Clock::now() + farewell_time).IgnoreError();
  parts_.etcd.set_stopped(true);
}

}  // namespace fairlane::cluster
