// Creating, changing, describing and deleting queues.
#pragma once

#include "server/service/admin/page_tokens.hpp"
#include "server/service/context.hpp"

namespace fairlane::service {

// These two answer once the change is stored and in force. Creating a queue that exists with an equal config
// succeeds.
void create_queue(const ContextRef& context, const QueuePatch& patch, const Done<QueueDescription>& done);
void update_queue(const ContextRef& context, const QueuePatch& patch, const Done<QueueDescription>& done);
// It answers once the files are removed.
void delete_queue(const ContextRef& context, const std::string& name, const Done<Nothing>& done);

// Detail::clients needs the right to administer a queue, and Detail::totals any right on it.
void get_queue(const ContextRef& context, const std::string& name, Detail detail,
               const Done<QueueDescription>& done);
void list_queues(const ContextRef& context, const PageQuery& query, Detail detail,
                 const Done<QueuePage>& done);

}  // namespace fairlane::service
