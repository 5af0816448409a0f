fairlane_library(fairlane_routing
  SOURCES batches.cpp client_request.cpp cluster_calls.cpp consume_call.cpp deliveries.cpp inspection.cpp
          inspector.cpp leg.cpp listing_calls.cpp merger.cpp peer_calls.cpp pipe.cpp publish_calls.cpp
          pull_calls.cpp queue_calls.cpp routed_call.cpp router.cpp routers.cpp scoped_calls.cpp window.cpp
  LINKS fairlane_calls fairlane_cluster)
