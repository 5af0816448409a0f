# The calls know nothing of gRPC, so they can be tested under ThreadSanitizer.
fairlane_library(fairlane_calls
  SOURCES backlog_calls.cpp call.cpp call_registry.cpp caller.cpp connections.cpp
          connections_limits.cpp connections_transit.cpp consume_call.cpp
          health_calls.cpp inflate.cpp listing_calls.cpp messages.cpp overview_calls.cpp pages.cpp
          publish_call.cpp publish_scanner.cpp pull_calls.cpp queue_calls.cpp queue_messages.cpp
          reflection_call.cpp response_queue.cpp rope.cpp single_broker_calls.cpp watched_socket.cpp
  LINKS fairlane_policy fairlane_runtime fairlane_proto fairlane_health_proto fairlane_reflection_proto
        fairlane_reflection_alpha_proto ZLIB::ZLIB)

fairlane_library(fairlane_transport
  SOURCES gate.cpp grpc_channels.cpp grpc_dialer.cpp grpc_loop.cpp grpc_server.cpp intake.cpp peer_name.cpp
          socket_file.cpp transit_watch.cpp
  LINKS fairlane_access fairlane_asio fairlane_calls fairlane_routing PkgConfig::grpc)
