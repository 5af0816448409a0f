#include "server/core/state/share.hpp"

namespace fairlane::core {
namespace {

// A client's usual time is an average over about this many units, plus a few times what it has in flight.
constexpr double remembered_units = 64;

}  // namespace

void InFlightLoad::add(std::uint64_t cost, Time now) {
  unit_seconds_ = unit_seconds_at(now);
  changed_at_ = now;
  units_ += cost;
  delivered_ += static_cast<double>(cost);
  if (delivered_ < 2 * (remembered_units + 8 * static_cast<double>(units_))) return;
  delivered_ /= 2;
  unit_seconds_ /= 2;
}

void InFlightLoad::remove(std::uint64_t cost, Time now) {
  unit_seconds_ = unit_seconds_at(now);
  changed_at_ = now;
  units_ -= cost;
}

}  // namespace fairlane::core
