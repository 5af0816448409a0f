fairlane_library(fairlane_cluster
  SOURCES agent.cpp broker_rules.cpp cluster.cpp etcd.cpp etcd_listing.cpp etcd_monitor.cpp home.cpp
          joining.cpp lease_observer.cpp map.cpp membership.cpp mover.cpp offers.cpp placing.cpp queue_rules.cpp
          registry.cpp steward.cpp
  LINKS fairlane_access fairlane_cluster_proto fairlane_etcd_proto fairlane_runtime PkgConfig::xxhash)
# None of this is on a message's way.
target_compile_options(fairlane_cluster PRIVATE -Og)
