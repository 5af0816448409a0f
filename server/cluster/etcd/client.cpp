#include "server/cluster/etcd/client.hpp"

#include <algorithm>
#include <thread>

#include <absl/strings/match.h>
#include <fmt/core.h>

#include "common/text.hpp"
#include "server/cluster/base/clock.hpp"
#include "server/cluster/base/random.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

constexpr auto pause_between_rounds = 50ms;

bool token_is_stale(const absl::Status& status) {
  return absl::IsUnauthenticated(status) || absl::StrContains(status.message(), "auth store is old");
}

// These are about the request, the user or the whole store, so every member would answer alike. Anything else
// may be one member's or one connection's: a learner, for example, answers FAILED_PRECONDITION from etcd 3.6
// on and UNAVAILABLE before.
bool is_final(const absl::Status& status) {
  if (token_is_stale(status) || absl::StrContains(status.message(), "too many requests")) return false;
  return absl::IsPermissionDenied(status) || absl::IsInvalidArgument(status) || absl::IsOutOfRange(status) ||
         absl::IsNotFound(status) || absl::IsResourceExhausted(status);
}

std::string_view remedy_for(const absl::Status& status) {
  if (absl::StrContains(status.message(), "database space exceeded"))
    return " (its NOSPACE alarm is raised: compact and defragment it, then run `etcdctl alarm disarm`)";
  return absl::IsPermissionDenied(status) ? " (the broker needs a role that reads and writes etcd_prefix)"
                                          : "";
}

}  // namespace

bool is_too_large(const absl::Status& status) {
  const auto says = [&](const char* words) { return absl::StrContains(status.message(), words); };
  // Well past etcd's own limit it is etcd's gRPC that refuses.
  return absl::IsInvalidArgument(status) ? says("too large") || says("too many operations")
                                         : absl::IsResourceExhausted(status) && says("larger than max");
}

Etcd::Etcd(const config::Settings& settings, Dialer& dialer, const access::Security& security)
    : settings_(settings), dialer_(dialer), member_(random_number() >> 32) {
  set_security(security);
}

void Etcd::set_security(const access::Security& security) {
  const std::lock_guard lock(mutex_);
  tls_ = security.to_etcd;
  password_ = security.etcd_password;
}

Etcd::Outage Etcd::outage() const {
  const std::lock_guard lock(mutex_);
  return outage_;
}

Dialer::Call Etcd::prepare(std::uint64_t member, const char* method, const Message& request) const {
  const std::lock_guard lock(mutex_);
  // A member that has lost its leader then ends a watch, and does not leave it silent.
  Metadata metadata{{"hasleader", "true"}};
  if (token_ && !token_->empty()) metadata.emplace_back("token", *token_);
  return {.address = settings_.etcd[member % settings_.etcd.size()].to_string(),
          .tls = tls_,
          .path = fmt::format("/etcdserverpb.{}", method),
          .metadata = std::move(metadata),
          .request = request.SerializeAsString(),
          .wanted = [this] { return !stopped_; }};
}

absl::Status Etcd::exchange(Dialer::Call call, Message& response, model::Time deadline) {
  // Several attempts have to fit into the time for which the broker is sure of its membership.
  const auto attempt_time = std::clamp<model::Duration>(settings_.membership_timeout / 6, 500ms, 2s);
  bool parsed = false;
  call.deadline = std::min(deadline, Clock::now() + attempt_time);
  call.receive = [&](std::string_view bytes) { parsed = response.ParseFromString(std::string(bytes)); };
  ++requests_;
  const absl::Status status = dialer_.call(call);
  return !status.ok() || parsed ? status : absl::UnavailableError("its answer is not that of etcd");
}

absl::Status Etcd::log_in(std::uint64_t member, model::Time deadline) {
  v1::EtcdLogin login;
  {
    const std::lock_guard lock(mutex_);
    if (settings_.etcd_user.empty() || token_) return absl::OkStatus();
    login.set_name(settings_.etcd_user);
    login.set_password(password_);
  }
  v1::EtcdToken answer;
  absl::Status status = exchange(prepare(member, "Auth/Authenticate", login), answer, deadline);
  if (!status.ok() && !absl::StrContains(status.message(), "authentication is not enabled")) return status;
  // gRPC ends the process for metadata that it cannot carry.
  if (!std::ranges::all_of(answer.token(), [](char c) { return c >= ' ' && c <= '~'; }))
    return absl::UnavailableError("its token is not text");
  const std::lock_guard lock(mutex_);
  token_ = answer.token();
  return absl::OkStatus();
}

void Etcd::forget_token() {
  const std::lock_guard lock(mutex_);
  token_.reset();
}

absl::Status Etcd::record_result(std::uint64_t member, const absl::Status& status) {
  if (status.ok()) {
    const std::lock_guard lock(mutex_);
    outage_ = {};
    return status;
  }
  ++failures_;
  // Authentication may have been switched on since the last attempt to log in.
  if (token_is_stale(status) || absl::StrContains(status.message(), "user name is empty")) forget_token();
  const std::string cause =
      fmt::format("etcd at {}: {}{}", settings_.etcd[member % settings_.etcd.size()].to_string(),
                  printable(std::string(status.message())), remedy_for(status));
  if (is_final(status)) {
    const std::lock_guard lock(mutex_);
    outage_ = {};
    return {status.code(), cause};
  }
  if (!token_is_stale(status)) member_.compare_exchange_strong(member, member + 1);
  const std::lock_guard lock(mutex_);
  outage_ = {cause, std::min(outage_.since, Clock::now())};
  return absl::UnavailableError(cause);
}

absl::Status Etcd::call_once(const char* method, const Message& request, Message& response,
                             model::Time deadline) {
  if (stopped_) return absl::UnavailableError("the broker is stopping");
  const std::uint64_t member = member_;
  absl::Status status = log_in(member, deadline);
  if (status.ok()) status = exchange(prepare(member, method, request), response, deadline);
  return record_result(member, status);
}

absl::Status Etcd::call(const char* method, const Message& request, Message& response, model::Time deadline) {
  for (std::size_t attempts = 1; !stopped_ && Clock::now() < deadline; ++attempts) {
    absl::Status status = call_once(method, request, response, deadline);
    if (!absl::IsUnavailable(status)) return status;
    if (attempts % settings_.etcd.size() == 0) std::this_thread::sleep_for(pause_between_rounds);
  }
  const std::string cause = outage().cause;
  return absl::UnavailableError(cause.empty() ? "etcd did not answer in time" : cause);
}

absl::Status Etcd::watch(const v1::EtcdWatch& request,
                         const std::function<bool(const v1::EtcdEvents&)>& receive) {
  const std::uint64_t member = member_;
  Dialer::Call call = prepare(member, "Watch/Watch", request);
  bool wanted = true;
  std::string refusal;
  call.receive = [&](std::string_view bytes) {
    v1::EtcdEvents events;
    wanted = events.ParseFromString(std::string(bytes)) && !events.canceled() && receive(events);
    if (events.canceled() && events.compact_revision() == 0) refusal = events.cancel_reason();
  };
  call.wanted = [&] { return wanted && !stopped_ && member_ == member; };
  ++requests_;
  const absl::Status status = dialer_.call(call);
  if (!refusal.empty()) {
    // etcd does not always tell a token that has expired from a right that is missing.
    forget_token();
    return record_result(member, absl::PermissionDeniedError("it refuses the watch: " + refusal));
  }
  return call.wanted() && !status.ok() ? record_result(member, status) : absl::OkStatus();
}

}  // namespace fairlane::cluster
