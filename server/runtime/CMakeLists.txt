add_subdirectory(placement)

fairlane_library(fairlane_runtime
  SOURCES broker.cpp budget.cpp internal_publisher.cpp creators.cpp dead_letters.cpp declared_entries.cpp
          declared_queues.cpp disk.cpp
          engine.cpp image.cpp local_partitions.cpp peek.cpp command_sender.cpp pull.cpp queue_rules.cpp queue_state.cpp
          redrive.cpp shard.cpp
  LINKS fairlane_core fairlane_log fairlane_placement fairlane_storage fairlane::queues)
target_link_libraries(fairlane_runtime PRIVATE fairlane_asio)
