pkg_check_modules(peers REQUIRED IMPORTED_TARGET hiredis libnats librabbitmq)

fairlane_library(broker_bench_traffic
  SOURCES crowd.cpp forked.cpp payloads.cpp source_order.cpp traffic.cpp
  LINKS fmt::fmt Threads::Threads)

fairlane_library(broker_bench_servers
  SOURCES brokers.cpp fairlaned.cpp scratch.cpp server_process.cpp
  LINKS broker_bench_traffic fairlane::client PkgConfig::httplib PkgConfig::peers)

fairlane_program(bench_relay SOURCES relay.cpp LINKS fairlane_allocator PkgConfig::grpc)

# The peers' clients run on the same allocator as ours.
fairlane_program(broker_bench
  SOURCES backlog.cpp fairlane_system.cpp main.cpp measure.cpp nats_systems.cpp rabbitmq_system.cpp
          redis_system.cpp relay_system.cpp stub_system.cpp
  LINKS broker_bench_servers fairlane_allocator fairlane_proto PkgConfig::grpc)
add_dependencies(broker_bench bench_relay)

if(FAIRLANE_BUILD_TESTS)
  find_package(GTest REQUIRED)
  fairlane_test(broker_bench_traffic_test SOURCES traffic_test.cpp LINKS broker_bench_traffic)
endif()
