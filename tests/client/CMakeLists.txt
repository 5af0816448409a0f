fairlane_test(client_parts_test
  SOURCES cli_test.cpp credentials_test.cpp receiving_test.cpp sending_test.cpp
  LINKS fairlane_cli fairlane_proto)

fairlane_test(client_pool_test THREADED
  SOURCES pool_test.cpp fast_path_mutex_test.cpp
  LINKS fairlane_client_pool)

fairlane_test(client_test
  SOURCES admin_test.cpp consumer_test.cpp durability_test.cpp harness.cpp process_test.cpp
          producer_test.cpp slow_jobs_test.cpp workers_test.cpp
  LINKS fairlane::client)
target_compile_definitions(client_test PRIVATE FAIRLANED="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/fairlaned")
add_dependencies(client_test fairlaned)
