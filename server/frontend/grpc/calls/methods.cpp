#include "server/frontend/grpc/calls/methods.hpp"

#include <algorithm>

#include "common/check.hpp"

namespace fairlane::frontend {

const std::vector<Method>& methods() {
  static const std::vector<Method> all = [] {
    std::vector<Method> joined;
    for (const auto part : {publish_methods, consume_methods, pull_methods, queue_methods, backlog_methods,
                            cluster_methods, health_methods, reflection_methods}) {
      for (Method& method : part()) {
        const auto last_of_service =
            std::ranges::find(joined.rbegin(), joined.rend(), method.service(), &Method::service);
        joined.insert(last_of_service == joined.rend() ? joined.end() : last_of_service.base(),
                      std::move(method));
      }
    }
    return joined;
  }();
  return all;
}

const Method& method_named(std::string_view rpc) {
  const auto found = std::ranges::find(methods(), rpc, &Method::rpc);
  FAIRLANE_CHECK(found != methods().end());
  return *found;
}

}  // namespace fairlane::frontend
