// The brokers of a cluster, and where queues are. A single broker refuses all but locate().
#pragma once

#include "server/service/admin/page_tokens.hpp"
#include "server/service/context.hpp"

namespace fairlane::service {

// The address of the broker that has the queue, or that source of it. Empty if the caller should stay here.
void locate(const ContextRef& context, const std::string& queue, const std::string& source,
            const Done<std::string>& done);

// With the placements of one queue, or if that is empty, of a page of them.
void get_cluster(const ContextRef& context, const std::string& queue, const PageQuery& query,
                 const Done<ClusterDescription>& done);
// It answers with all of the queue's placements once the move has begun. The rest is as in Brokers.
void move_queue(const ContextRef& context, const std::string& queue, std::optional<std::uint32_t> partition,
                const std::string& broker, const Done<std::vector<Placement>>& done);
void drain_broker(const ContextRef& context, const std::string& broker, bool draining,
                  const Done<Nothing>& done);
void forget_broker(const ContextRef& context, const std::string& broker, bool abandon_messages,
                   const Done<Nothing>& done);

}  // namespace fairlane::service
