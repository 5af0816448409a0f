# Values and containers that the rest of the core and the storage share.
fairlane_folder_uses(SUBFOLDER base common server/model)
# Clients, their sources and lanes, and the memory that they hold.
fairlane_folder_uses(SUBFOLDER state common server/core/base server/model)
# Which publish requests are stored, paused, refused or recognised as duplicates.
fairlane_folder_uses(SUBFOLDER admission common server/core/base server/core/state server/model)
# What a durable queue writes to its journal, and which of its messages are in memory.
fairlane_folder_uses(SUBFOLDER durability common server/core/admission server/core/base server/core/state
                     server/model)
# Groups and their consumers: who gets which message, and what happens when it fails.
fairlane_folder_uses(SUBFOLDER dispatch common server/core/base server/core/durability server/core/state
                     server/model)
# Listings, peeks and statistics.
fairlane_folder_uses(SUBFOLDER inspect server/core/base server/core/dispatch server/core/state server/model)
# Queue, which joins the parts.
fairlane_folder_uses(common server/core/admission server/core/base server/core/dispatch server/core/durability
                     server/core/inspect server/core/state server/model)

fairlane_library(fairlane_core
  SOURCES admission/admission.cpp admission/deduplication.cpp admission/producers.cpp admission/publisher.cpp
          base/id_set.cpp base/span_list.cpp base/timeline.cpp dispatch/backlog.cpp
          dispatch/consumer_pool.cpp dispatch/dispatcher.cpp dispatch/fair_schedule.cpp
          dispatch/fifo_dispatcher.cpp dispatch/group.cpp dispatch/in_flight_ranges.cpp
          dispatch/isolation.cpp dispatch/lane_holds.cpp dispatch/last_failures.cpp
          dispatch/pending_dead_letters.cpp dispatch/per_source_dispatcher.cpp
          dispatch/relaxed_dispatcher.cpp dispatch/retries.cpp dispatch/suspect_lanes.cpp
          dispatch/tag_limits.cpp dispatch/unleased_dispatcher.cpp durability/commits.cpp
          durability/pager.cpp inspect/inspection.cpp inspect/report.cpp queue.cpp queue_admin.cpp
          queue_transfer.cpp state/clients.cpp state/fairness_meter.cpp state/share.cpp
  LINKS fairlane_model absl::btree absl::flat_hash_map absl::flat_hash_set)
