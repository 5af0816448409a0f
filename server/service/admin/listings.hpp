// The clients, sources and consumers of a queue, page by page. Each needs the right to administer it.
#pragma once

#include "server/service/admin/page_tokens.hpp"
#include "server/service/context.hpp"

namespace fairlane::service {

template <class Info>
struct Listed {
  std::vector<Info> entries;
  // Empty on the last page.
  std::string next_page_token;
  // On the first page of consumers: how many sources are in each SourceState.
  std::array<std::uint64_t, source_states> sources{};
};

void list_clients(const ContextRef& context, const std::string& queue, const Scope& scope,
                  const PageQuery& query, const Done<Listed<ClientInfo>>& done);
void list_sources(const ContextRef& context, const std::string& queue, const Scope& scope,
                  std::optional<SourceState> only, const PageQuery& query,
                  const Done<Listed<SourceInfo>>& done);
void list_consumers(const ContextRef& context, const std::string& queue, const Scope& scope,
                    const PageQuery& query, const Done<Listed<ConsumerInfo>>& done);

}  // namespace fairlane::service
