// Looking at and changing the messages that wait in a queue. Each needs the right to administer it.
#pragma once

#include "server/service/partition/partition.hpp"

namespace fairlane::service {

// The answers of these two are numbers of messages.
void purge(const ContextRef& context, const std::string& queue, const Scope& scope,
           const Done<std::uint64_t>& done);
void redrive(const ContextRef& context, const std::string& queue, const RedriveRequest& request,
             const Done<std::uint64_t>& done);

// In the order of their ids. A `most` of zero means the default.
void peek(const ContextRef& context, const std::string& queue, PeekRequest request,
          const Done<std::vector<OwnedDelivery>>& done);
void resume_source(const ContextRef& context, const std::string& queue, const Scope& scope, bool skip,
                   const Done<Nothing>& done);

}  // namespace fairlane::service
