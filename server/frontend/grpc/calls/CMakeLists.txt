fairlane_folder_uses(common server/access server/config server/logging server/model server/net server/service
  server/wire)

# The calls know nothing of the gRPC library, so they can be tested under ThreadSanitizer.
fairlane_library(fairlane_calls
  SOURCES backlog_calls.cpp call.cpp call_registry.cpp caller.cpp cluster_calls.cpp consume_call.cpp
          health_calls.cpp methods.cpp publish_call.cpp pull_calls.cpp queue_calls.cpp reflection_call.cpp
          unary_call.cpp
  LINKS fairlane_net fairlane_service fairlane_wire fairlane_health_proto fairlane_reflection_proto
        fairlane_reflection_alpha_proto)
