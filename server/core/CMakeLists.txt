fairlane_library(fairlane_core
  SOURCES admission.cpp backlog.cpp burials.cpp clients.cpp commits.cpp deduplication.cpp fairness_meter.cpp fifo_group.cpp
          group.cpp group_credit.cpp group_holds.cpp group_suspects.cpp id_set.cpp inspection.cpp isolation.cpp
          last_failures.cpp names.cpp pager.cpp
          per_source_group.cpp producers.cpp publisher.cpp queue.cpp queue_admin.cpp queue_parcels.cpp
          relaxed_group.cpp report.cpp rounds.cpp run.cpp span_list.cpp tags.cpp timeline.cpp
          unleased_group.cpp
  LINKS fairlane_common absl::btree absl::flat_hash_map absl::flat_hash_set absl::strings Boost::headers fmt::fmt)
