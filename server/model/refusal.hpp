#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <variant>

#include "common/text.hpp"
#include "server/model/limit.hpp"

namespace fairlane::model {

enum class Reason : std::uint8_t {
  malformed_request,
  invalid_name,
  invalid_argument,
  unknown_tag,
  message_too_large,
  request_too_large,
  queue_full,
  memory_full,
  too_many_sources,
  too_many_clients,
  too_many_queues,
  too_many_streams,
  disk_full,
  rate_exceeded,
  quota_exceeded,
  sequence_gap,
  conflict,
  unknown_queue,
  unknown_group,
  unknown_service,
  queue_exists,
  queue_damaged,
  disk_failed,
  unauthenticated,
  permission_denied,
  headers_too_large,
  too_many_connections,
  moved,
  owner_unavailable,
  etcd_unavailable,
  partly_stored,
  not_a_member,
  unresponsive,
  shutting_down,
};

// The values of the `reason` label, in the order of Reason.
inline constexpr auto reason_names = std::to_array<std::string_view>(
    {"malformed_request", "invalid_name",      "invalid_argument",     "unknown_tag",
     "message_too_large", "request_too_large", "queue_full",           "memory_full",
     "too_many_sources",  "too_many_clients",  "too_many_queues",      "too_many_streams",
     "disk_full",         "rate_exceeded",     "quota_exceeded",       "sequence_gap",
     "conflict",          "unknown_queue",     "unknown_group",        "unknown_service",
     "queue_exists",      "queue_damaged",     "disk_failed",          "unauthenticated",
     "permission_denied", "headers_too_large", "too_many_connections", "moved",
     "owner_unavailable", "etcd_unavailable",  "partly_stored",        "not_a_member",
     "unresponsive",      "shutting_down"});
static_assert(reason_names.size() == static_cast<std::size_t>(Reason::shutting_down) + 1);

constexpr std::string_view name_of(Reason reason) { return reason_names[static_cast<std::size_t>(reason)]; }

constexpr std::optional<Reason> reason_named(std::string_view name) {
  for (std::size_t i = 0; i < reason_names.size(); ++i) {
    if (reason_names[i] == name) return static_cast<Reason>(i);
  }
  return std::nullopt;
}

// Why the broker said no. The message goes to the user, so it names the cause.
struct Refusal {
  Reason reason;
  std::string message;
  // The one that was met, if any.
  std::optional<Limit> limit = std::nullopt;
  // When the same request will pass, if that is known.
  std::optional<std::chrono::milliseconds> retry_after = std::nullopt;
};

// Empty for success.
using Outcome = std::optional<Refusal>;

// A value, or the reason why there is none.
template <class T>
class Result : public std::variant<T, Refusal> {
 public:
  using std::variant<T, Refusal>::variant;

  bool ok() const { return this->index() == 0; }
  // These need ok().
  T& operator*() { return std::get<0>(*this); }
  const T& operator*() const { return std::get<0>(*this); }
  T* operator->() { return &**this; }
  const T* operator->() const { return &**this; }
  // These need the opposite.
  Refusal& refusal() { return std::get<1>(*this); }
  const Refusal& refusal() const { return std::get<1>(*this); }
};

inline Refusal invalid(std::string message) { return {Reason::invalid_argument, std::move(message)}; }
inline Refusal shutting_down() { return {Reason::shutting_down, "the broker is shutting down"}; }
inline Refusal deleted(std::string_view queue) {
  return {Reason::unknown_queue, "queue " + quote(queue) + " was deleted"};
}
inline Refusal moved(std::string_view queue) {
  return {Reason::moved, "queue " + quote(queue) + " is changing its broker: try again"};
}
inline Refusal unknown_queue(std::string_view queue, std::string_view advice = "") {
  return {Reason::unknown_queue, "queue " + quote(queue) + " does not exist" + std::string(advice)};
}
inline Refusal not_auto_created(std::string_view queue) {
  return unknown_queue(queue, ", and auto_create is off: create it first");
}

}  // namespace fairlane::model
