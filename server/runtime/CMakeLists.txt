add_subdirectory(placement)

fairlane_library(fairlane_runtime
  SOURCES broker.cpp budget.cpp command_sender.cpp creators.cpp dead_letters.cpp disk.cpp engine.cpp
          image.cpp local_partitions.cpp peek.cpp publication.cpp pull.cpp queue_state.cpp redrive.cpp
          shard.cpp
  LINKS fairlane_core fairlane_log fairlane_placement fairlane_storage fairlane::queues)
target_link_libraries(fairlane_runtime PRIVATE fairlane_asio)
