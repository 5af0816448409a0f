pkg_check_modules(peers REQUIRED IMPORTED_TARGET hiredis libnats)

fairlane_library(broker_bench_traffic SOURCES traffic.cpp LINKS fmt::fmt Threads::Threads)

# The peers' clients run on the same allocator as ours.
fairlane_program(broker_bench
  SOURCES fairlane_system.cpp main.cpp measure.cpp nats_systems.cpp redis_system.cpp report.cpp
          server_process.cpp
  LINKS broker_bench_traffic fairlane::client fairlane_allocator CLI11::CLI11 nlohmann_json::nlohmann_json
        PkgConfig::peers)
# Nothing in these is measured, and their headers are slow to optimise.
set_source_files_properties(main.cpp report.cpp PROPERTIES COMPILE_OPTIONS -O0)

if(FAIRLANE_BUILD_TESTS)
  find_package(GTest REQUIRED)
  fairlane_test(broker_bench_traffic_test SOURCES traffic_test.cpp LINKS broker_bench_traffic)
endif()
