// What the operations on some of a queue's messages share.
#pragma once

#include "server/model/names.hpp"
#include "server/service/routing.hpp"

namespace fairlane::service {

inline Outcome check_scope(const Scope& scope) {
  if (scope.client.empty() && !scope.source.empty())
    return invalid("a source belongs to a client: name the client too");
  Outcome refusal = check_label("source", scope.source);
  if (!refusal && !scope.client.empty()) refusal = check_client_name(scope.client);
  if (!refusal && !scope.group.empty()) refusal = check_name("group", scope.group);
  return refusal;
}

// Calls next(queue, partitions) with the partition of the scope's source, or else with all. `mistake` is what
// else is wrong with the request.
template <class T, class Next>
void with_scope(const ContextRef& context, const std::string& queue, const Scope& scope,
                const Outcome& mistake, const Done<T>& done, Next next) {
  if (auto refusal = check_scope(scope)) return done(*refusal);
  if (mistake) return done(*mistake);
  resolve(context, Right::administer, queue, IfMissing::refuse,
          and_then(done, [scope, next = std::move(next)](const EntryRef& found) {
            next(found, scope.source.empty() ? all_partitions(*found)
                                             : std::vector{partition_of(scope.client, scope.source,
                                                                        found->partitions.size())});
          }));
}

}  // namespace fairlane::service
