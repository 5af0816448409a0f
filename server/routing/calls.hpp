// The RPCs as a member of a cluster serves them.
#pragma once

#include <memory>

#include "server/frontend/grpc/calls/methods.hpp"

namespace fairlane::routing {

class Router;
using CallRef = std::shared_ptr<frontend::Call>;
using Setup = frontend::Call::Setup;

CallRef route_publish(Router& router, Setup setup);
CallRef route_publish_stream(Router& router, Setup setup);
CallRef route_consume(Router& router, Setup setup);
CallRef route_pull(Router& router, Setup setup);
CallRef route_settle(Router& router, Setup setup);
CallRef route_locate(Router& router, Setup setup);
CallRef route_create_queue(Router& router, Setup setup);
CallRef route_get_queue(Router& router, Setup setup);
CallRef route_list_queues(Router& router, Setup setup);
CallRef route_delete_queue(Router& router, Setup setup);
CallRef route_update_queue(Router& router, Setup setup);
CallRef route_purge(Router& router, Setup setup);
CallRef route_peek(Router& router, Setup setup);
CallRef route_list_clients(Router& router, Setup setup);
CallRef route_list_sources(Router& router, Setup setup);
CallRef route_list_consumers(Router& router, Setup setup);
CallRef route_resume_source(Router& router, Setup setup);
CallRef route_redrive(Router& router, Setup setup);
CallRef route_get_stats(Router& router, Setup setup);
CallRef route_get_cluster(Router& router, Setup setup);
CallRef route_move_queue(Router& router, Setup setup);
CallRef route_drain_broker(Router& router, Setup setup);
CallRef route_forget_broker(Router& router, Setup setup);

// For members.
CallRef serve_inspect(Router& router, Setup setup);
CallRef serve_fetch(Router& router, Setup setup);

struct Route {
  std::string_view rpc;
  CallRef (*create)(Router&, Setup);
};

// For clients. Any other call is served as by a single broker.
inline constexpr auto client_routes = std::to_array<Route>({
    {"Publish", route_publish},
    {"PublishStream", route_publish_stream},
    {"Consume", route_consume},
    {"Pull", route_pull},
    {"Settle", route_settle},
    {"Locate", route_locate},
    {"CreateQueue", route_create_queue},
    {"GetQueue", route_get_queue},
    {"ListQueues", route_list_queues},
    {"DeleteQueue", route_delete_queue},
    {"UpdateQueue", route_update_queue},
    {"Purge", route_purge},
    {"Peek", route_peek},
    {"ListClients", route_list_clients},
    {"ListSources", route_list_sources},
    {"ListConsumers", route_list_consumers},
    {"ResumeSource", route_resume_source},
    {"Redrive", route_redrive},
    {"GetStats", route_get_stats},
    {"GetCluster", route_get_cluster},
    {"MoveQueue", route_move_queue},
    {"DrainBroker", route_drain_broker},
    {"ForgetBroker", route_forget_broker},
});

}  // namespace fairlane::routing
