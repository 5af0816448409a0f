#include "client/src/connection/reconnect_policy.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "client/src/security/tls_probe.hpp"
#include "common/units.hpp"

namespace fairlane::detail {
namespace {

using namespace std::chrono_literals;

constexpr Duration first_backoff = 20ms;
constexpr Duration max_backoff = 2s;
// Even the last attempt gets time for a handshake.
constexpr Duration min_attempt = 1s;
// A call that lasted this long may have had a working broker, even if it had nothing to say.
constexpr Duration long_call = 1s;
// A call that lasted this long had a working broker: a broker or a proxy takes less time to find that it
// cannot serve a call.
constexpr Duration healthy_call = 30s;
// Calls made past the time to give up, to learn the HTTP status that a proxy answers with.
constexpr int max_extra_calls = 8;

// gRPC puts the system's words for a failed connect at the end of a long sentence.
std::string cause_of(const Status& status) {
  const std::string& text = status.message();
  const std::size_t last = text.rfind(": ");
  if (text.starts_with("failed to connect") && last != std::string::npos) return text.substr(last + 2);
  return text.empty() ? "the call ended early" : text;
}

}  // namespace

ReconnectPolicy::ReconnectPolicy(const ConnectionOptions& options)
    : options_(options), jitter_(std::random_device()()) {}

Time ReconnectPolicy::attempt(Time now) {
  if (!began_) began_ = now;
  connected_at_.reset();
  return std::max(after(*began_, options_.give_up_after), now + min_attempt);
}

void ReconnectPolicy::end() {
  began_.reset();
  backoff_ = {};
  last_ = no_answer();
  extra_calls_ = 0;
}

// Slow refusals, or slow failures in a row, count as one outage and do not restart its timer.
bool ReconnectPolicy::was_healthy(const CallResult& why, Duration lasted) const {
  const bool goes_on = backoff_ > Duration::zero() && (why.is_transient_refusal() || lasted_ >= long_call);
  return lasted >= (goes_on ? healthy_call : long_call);
}

std::optional<Time> ReconnectPolicy::failed(const CallResult& why, Time now) {
  const Duration lasted = now - connected_at_.value_or(now);
  if (was_healthy(why, lasted)) end();
  lasted_ = lasted;
  connected_at_.reset();
  if (!began_) began_ = now;
  // The last attempt may be too short for a slow refusal, which is still the cause.
  const bool cut_short = last_.is_transient_refusal() && why.status.message() == no_answer().status.message();
  const bool less_exact = last_.from_proxy && why.lacks_http_status;
  if (!cut_short && !less_exact) last_ = why;
  const Time limit = after(*began_, options_.give_up_after);
  if (why.unconnected && (!has_connected_ || now >= limit)) tls_error_ = diagnose_tls(options_);
  if (now >= limit && why.lacks_http_status && last_.lacks_http_status && extra_calls_++ < max_extra_calls)
    return now;
  if (now >= limit || !tls_error_.ok()) return std::nullopt;

  if (backoff_ == Duration::zero() && options_.on_outage) {
    options_.on_outage(
        why.is_transient_refusal()
            ? Status(why.status.code(), why.status.message() + "; trying again")
            : Status(Code::unavailable, fmt::format("cannot reach the broker at {} ({}); trying again",
                                                    options_.server, cause_of(why.status))));
  }
  backoff_ = std::clamp(2 * backoff_, first_backoff, max_backoff);
  // Spreads out the clients that lost the same broker.
  std::uniform_int_distribution<Duration::rep> wait(backoff_.count() / 2, backoff_.count());
  return std::min(now + Duration(wait(jitter_)), limit);
}

Status ReconnectPolicy::error() const {
  if (!tls_error_.ok()) return tls_error_;
  if (last_.is_transient_refusal()) {
    return {last_.status.code(), fmt::format("{}; gave up after {}", last_.status.message(),
                                             format_duration(options_.give_up_after))};
  }
  return {Code::unavailable,
          fmt::format("cannot reach the broker at {} after {} ({}): start fairlaned there, or correct the "
                      "server address",
                      options_.server, format_duration(options_.give_up_after), cause_of(last_.status))};
}

}  // namespace fairlane::detail
