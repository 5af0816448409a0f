# CPUs, NUMA nodes and their memory.
fairlane_folder_uses(SUBFOLDER placement common)
# The broker's memory and disk space, and who is charged for them.
fairlane_folder_uses(SUBFOLDER budget common server/core/base server/model)
# Commands, and the queue algorithms that carry them to a shard.
fairlane_folder_uses(SUBFOLDER ingress server/model)
# The disk threads, and each queue's files.
fairlane_folder_uses(SUBFOLDER disk common server/config server/core/durability server/logging server/model
  server/runtime/budget server/runtime/placement server/storage server/storage/directory)
# Publish requests, dead letters and queue snapshots, to and from the runs that the core stores.
fairlane_folder_uses(SUBFOLDER encoding common server/core server/core/admission server/core/dispatch
  server/model server/runtime/placement)
# Broker, its shards and the queues that they host.
fairlane_folder_uses(common server/config server/core server/core/admission server/core/base
  server/core/dispatch server/logging server/model server/runtime/budget server/runtime/disk
  server/runtime/encoding server/runtime/ingress server/runtime/placement)
# Pull, peek and redrive, which run on a shard.
fairlane_folder_uses(SUBFOLDER operations common server/core server/model server/runtime
  server/runtime/encoding)

add_subdirectory(placement)

fairlane_library(fairlane_runtime
  SOURCES broker.cpp budget/budget.cpp budget/queue_accounting.cpp command_sender.cpp disk/disk.cpp
          encoding/dead_letters.cpp encoding/publication.cpp encoding/queue_snapshot.cpp ingress/engine.cpp
          local_partitions.cpp operations/peek.cpp operations/pull.cpp operations/redrive.cpp queue_state.cpp
          shard.cpp
  LINKS fairlane_core fairlane_log fairlane_placement fairlane_storage fairlane::queues)
target_link_libraries(fairlane_runtime PRIVATE fairlane_asio)
