// The requests of consumers, and what they get back.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "server/model/delivery.hpp"
#include "server/model/queue_config.hpp"

namespace fairlane::model {

struct PullRequest {
  std::string queue;
  Subscription subscription;
  Duration wait{};
};

struct Pulled {
  std::vector<OwnedDelivery> deliveries;
  // Empty if there are none.
  std::string receipt;
};

struct SettleRequest {
  std::string queue;
  std::string receipt;
  Settlement settlement;
};

struct Settled {
  std::uint64_t acked = 0;
  std::uint64_t held = 0;
};

// What a subscribed consumer is told, apart from its deliveries.
namespace notice {

struct Subscribed {
  Ordering ordering = Ordering::per_source;
  Duration ack_timeout{};
  // False on a broker of the first release, which ignores Settlement::release_except.
  bool can_release = true;
};
struct Revoked {
  TagRange tags;
};
// It answers a release, which has taken back the tags before `end`.
struct Released {
  Tag end;
};
struct AckTimeoutChanged {
  Duration ack_timeout{};
};
// It was stopped while it held messages. Their revocations came before this, and they return once it leaves.
struct Stopped {};

// These three are only for a subscription with a tag limit; core::DeliverySink describes them.
struct Starved {
  bool is = false;
};
struct Limited {
  Tag limit;
};
struct Isolating {
  bool is = false;
};

}  // namespace notice

using Notice = std::variant<notice::Subscribed, notice::Revoked, notice::Released, notice::AckTimeoutChanged,
                            notice::Stopped, notice::Starved, notice::Limited, notice::Isolating>;

// Receives what a subscription brings. The calls come in batches that end with flush(). Each batch may be on
// another thread, but no two overlap.
class ConsumeListener {
 public:
  enum class Flow : std::uint8_t {
    open,
    // The subscription stops delivering until it is resumed.
    full,
  };

  virtual ~ConsumeListener() = default;
  virtual Flow deliver(const Delivery& delivery) = 0;
  virtual void notify(const Notice& notice) = 0;
  // In place of those two, another broker's whole ConsumeResponse. A listener that would only encode it again
  // takes it as it is, which saves copying its messages. Any other leaves it, and returns nothing.
  virtual std::optional<Flow> pass_on(Frame& /*response*/) { return std::nullopt; }
  // It also comes by itself, when the subscription has room for another settlement.
  virtual void flush() = 0;
};

// For std::visit.
template <class... Cases>
struct Overloaded : Cases... {
  using Cases::operator()...;
};
template <class... Cases>
Overloaded(Cases...) -> Overloaded<Cases...>;

}  // namespace fairlane::model
