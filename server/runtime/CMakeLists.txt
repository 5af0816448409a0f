add_subdirectory(placement)

fairlane_library(fairlane_runtime
  SOURCES broker.cpp budget.cpp courier.cpp creators.cpp dead_letters.cpp declared_entries.cpp
          declared_queues.cpp disk.cpp
          engine.cpp image.cpp keeping.cpp peek.cpp port.cpp pull.cpp queue_rules.cpp queue_state.cpp
          redrive.cpp shard.cpp
  LINKS fairlane_core fairlane_log fairlane_placement fairlane_storage fairlane::queues)
target_link_libraries(fairlane_runtime PRIVATE fairlane_asio)
