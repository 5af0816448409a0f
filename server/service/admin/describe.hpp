// Asks the partitions of queues how they are, and adds their figures up. The answers come on the call's loop.
#pragma once

#include "server/service/admin/page_tokens.hpp"
#include "server/service/context.hpp"

namespace fairlane::service {

struct DescribeOptions {
  Detail detail = Detail::totals;
  // The owners first act on this revision of the catalog.
  std::uint64_t revision = 0;
  // A partition that has lost its folder counts as empty.
  bool accept_missing = false;
};

// It makes one call to each broker. A queue has a fault if any of its partitions refuses.
void describe_all(const ContextRef& context, const std::vector<EntryRef>& queues,
                  const DescribeOptions& options,
                  const std::function<void(std::vector<QueueDescription>)>& done);
// Here a fault is the refusal, and a move is waited for.
void describe(const ContextRef& context, const EntryRef& queue, const DescribeOptions& options,
              const Done<QueueDescription>& done);

// The queues on which the caller has that right. The second is the name that the next page starts after, if
// there is one.
Result<std::pair<std::vector<EntryRef>, std::string>> queues_on_page(const Context& context, Right right,
                                                                     const PageQuery& query);

}  // namespace fairlane::service
