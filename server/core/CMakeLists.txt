fairlane_library(fairlane_core
  SOURCES admission/admission.cpp admission/deduplication.cpp admission/producers.cpp
          admission/publisher.cpp backlog.cpp clients.cpp dispatch/fairness_meter.cpp
          dispatch/fifo_group.cpp dispatch/group.cpp dispatch/group_credit.cpp dispatch/group_holds.cpp
          dispatch/group_suspects.cpp dispatch/isolation.cpp dispatch/last_failures.cpp
          dispatch/pending_dead_letters.cpp dispatch/per_source_group.cpp dispatch/relaxed_group.cpp
          dispatch/rounds.cpp dispatch/unleased_group.cpp durability/commits.cpp durability/pager.cpp
          id_set.cpp inspect/inspection.cpp inspect/report.cpp queue.cpp queue_admin.cpp queue_transfer.cpp
          span_list.cpp timeline.cpp
  LINKS fairlane_model absl::btree absl::flat_hash_map absl::flat_hash_set)
