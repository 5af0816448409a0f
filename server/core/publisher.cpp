#include "server/core/publisher.hpp"

#include "server/core/clients.hpp"

namespace fairlane::core {

void Publication::add(std::string_view source, RunRef run) {
  messages_ += run->count();
  footprint_ += Clients::footprint(*run) + Source::footprint(source);
  batches_.push_back(
      {std::move(run), static_cast<std::uint32_t>(names_.size()), static_cast<std::uint32_t>(source.size())});
  names_ += source;
}

}  // namespace fairlane::core
