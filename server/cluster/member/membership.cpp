#include "server/cluster/member/membership.hpp"

#include <fmt/core.h>

#include "server/logging/log.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;
using runtime::OwnershipDeadline;

constexpr int renewals_per_timeout = 6;
constexpr auto membership_retry = 100ms;
constexpr auto etcd_lease_revoke_timeout = 700ms;

}  // namespace

Membership::Membership(MemberContext& context, StoredPartitions stored_partitions,
                       std::function<void()> changed)
    : context_(context),
      join_request_{.identity = context.directory.identity(),
                    .stored_partitions = std::move(stored_partitions)},
      changed_(std::move(changed)) {
  const access::Digest digest = access::digest_of(join_request_.identity.token());
  join_request_.member.set_volume(join_request_.identity.volume());
  join_request_.member.set_token_digest(digest.data(), digest.size());
  join_request_.presence.set_format(latest_format);
  join_request_.presence.set_place(context.directory.place());
  join_request_.presence.set_timeout_seconds(static_cast<std::uint32_t>(
      std::chrono::ceil<std::chrono::seconds>(context.broker.settings().membership_timeout).count()));
}

void Membership::start(const std::string& address) {
  join_request_.member.set_address(address);
  thread_.start("fl-membership", [this] { return step(); });
}

// The period starts before the request to etcd, and is a tenth short to allow for clock drift.
model::Duration Membership::ownership_period() const {
  return context_.broker.settings().membership_timeout * 9 / 10;
}

model::Duration Membership::renewal_interval() const {
  return context_.broker.settings().membership_timeout / renewals_per_timeout;
}

model::Duration Membership::step() {
  const absl::Status status = registered_ ? renew() : join();
  const bool holds = context_.broker.ownership().holds();
  if (std::exchange(held_ownership_, holds) && !holds) {
    log::warn("membership_lapsed",
              "the broker cannot renew its membership, so its memory queues are not served");
    changed_();
  }
  if (context_.etcd.stopped()) return BackgroundThread::until_woken;
  const std::lock_guard lock(mutex_);
  last_error_ = std::string(status.message());
  return status.ok() && registered_ ? renewal_interval() : membership_retry;
}

std::string Membership::last_error() const {
  const std::lock_guard lock(mutex_);
  return last_error_;
}

model::Outcome Membership::check_duplicate(const Map& map) {
  const auto found = map.up.find(context_.name);
  if (found == map.up.end() || found->second.place() == join_request_.presence.place()) {
    // The error is cleared before the flag, so that the wait is never taken for a failure to join.
    const std::lock_guard lock(mutex_);
    if (has_duplicate_) last_error_.clear();
    has_duplicate_ = false;
    return std::nullopt;
  }
  const std::string duplicate = map.describe(context_.name);
  if (admitted_ || duplicate_etcd_lease_.is_renewed()) {
    return model::Refusal{
        model::Reason::conflict,
        fmt::format("another {} is running: each needs a name and a data directory of its own", duplicate)};
  }
  const std::string waiting = fmt::format("waiting for the lease of an earlier {} to end", duplicate);
  if (!has_duplicate_.exchange(true)) log::info("awaiting_lease", waiting);
  return model::Refusal{model::Reason::owner_unavailable, waiting};
}

absl::Status Membership::read_presence(v1::EtcdEntries& found, model::Time deadline) {
  v1::EtcdRange range;
  range.set_key(context_.registry.key(presence_key(context_.name)));
  return context_.etcd.call("KV/Range", range, found, deadline);
}

absl::Status Membership::observe_duplicate(model::Time deadline) {
  v1::EtcdEntries found;
  if (absl::Status status = read_presence(found, deadline); !status.ok() || found.entries().empty())
    return status;
  v1::EtcdLeaseName name;
  name.set_id(found.entries(0).lease());
  v1::EtcdLease etcd_lease;
  const model::Time asked = Clock::now();
  absl::Status status = context_.etcd.call("Lease/LeaseTimeToLive", name, etcd_lease, deadline);
  // As for a renewal, the read shows that the answer is from the current leader's term.
  if (status.ok() && etcd_lease.header().raft_term() == found.header().raft_term()) {
    duplicate_etcd_lease_.observe({name.id(), etcd_lease.header().raft_term(),
                                   std::chrono::seconds(etcd_lease.seconds()), asked, Clock::now()});
  }
  return status;
}

absl::Status Membership::join() {
  const model::Time deadline = Clock::now() + context_.broker.settings().membership_timeout / 2;
  if (absl::Status status = context_.registry.catch_up(deadline); !status.ok()) return status;
  if (absl::Status status = has_duplicate_ ? observe_duplicate(deadline) : absl::OkStatus(); !status.ok())
    return status;
  const auto start = OwnershipDeadline::now();
  model::Outcome refusal = check_duplicate(*context_.registry.map());
  std::uint64_t revision = 0;
  if (!refusal) {
    v1::EtcdLeaseGrant grant;
    grant.set_seconds(join_request_.presence.timeout_seconds());
    v1::EtcdLease etcd_lease;
    if (absl::Status status = context_.etcd.call("Lease/LeaseGrant", grant, etcd_lease, deadline);
        !status.ok())
      return status;
    join_request_.etcd_lease = etcd_lease.id();
    const auto enter = [&](Change& change) {
      revision = change.revision();
      const model::Outcome duplicate = check_duplicate(change.map());
      return duplicate ? duplicate : admit(change, join_request_);
    };
    refusal = context_.registry.change(enter, model::Time::min(), deadline);
  }
  if (refusal && refusal->reason == model::Reason::conflict)
    context_.fail(absl::FailedPreconditionError(refusal->message));
  if (refusal) return absl::UnavailableError(refusal->message);

  try {
    const std::string cluster = context_.registry.map()->head.cluster();
    if (join_request_.identity.cluster().empty())
      context_.directory.change_identity([&](v1::Identity& identity) { identity.set_cluster(cluster); });
    join_request_.identity.set_cluster(cluster);
  } catch (const storage::Error& error) {
    context_.fail(absl::FailedPreconditionError(error.what()));
    return absl::FailedPreconditionError(error.what());
  }
  context_.broker.ownership().begin(revision, start + ownership_period());
  registered_ = admitted_ = true;
  changed_();
  return absl::OkStatus();
}

// A leader that has been deposed may still renew an etcd lease. A linearizable read in the same term rules
// that out.
absl::Status Membership::renew() {
  const auto start = OwnershipDeadline::now();
  const model::Time deadline = Clock::now() + context_.broker.settings().membership_timeout / 3;
  v1::EtcdLeaseName name;
  name.set_id(join_request_.etcd_lease);
  v1::EtcdLease etcd_lease;
  absl::Status status = context_.etcd.call("Lease/LeaseKeepAlive", name, etcd_lease, deadline);
  v1::EtcdEntries found;
  if (status.ok()) status = read_presence(found, deadline);
  if (!status.ok()) return status;

  if (etcd_lease.seconds() <= 0 || found.entries().empty() ||
      found.entries(0).lease() != join_request_.etcd_lease) {
    context_.broker.ownership().end();
    registered_ = false;
    return absl::OkStatus();
  }
  if (etcd_lease.header().raft_term() != found.header().raft_term())
    return absl::UnavailableError("etcd is electing a leader");
  context_.broker.ownership().extend(start + ownership_period());
  // This also finds a watch that has gone silent.
  return context_.registry.catch_up(deadline);
}

void Membership::leave() {
  thread_.stop();
  context_.broker.ownership().end();
  if (!std::exchange(registered_, false)) return;
  context_.etcd.set_stopped(false);
  v1::EtcdLeaseName name;
  name.set_id(join_request_.etcd_lease);
  v1::EtcdLease ignored;
  context_.etcd.call("Lease/LeaseRevoke", name, ignored, Clock::now() + etcd_lease_revoke_timeout)
      .IgnoreError();
  context_.etcd.set_stopped(true);
}

}  // namespace fairlane::cluster
