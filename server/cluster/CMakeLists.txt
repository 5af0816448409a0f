fairlane_library(fairlane_cluster
  SOURCES background_thread.cpp cluster.cpp cluster_catalog.cpp etcd/client.cpp etcd/listing.cpp
          member/etcd_monitor.cpp member/lease_observer.cpp member/member_directory.cpp
          member/membership.cpp member/outgoing_transfers.cpp member/partition_fetcher.cpp
          member/partition_reconciler.cpp records/broker_rules.cpp records/joining.cpp records/map.cpp
          records/map_change.cpp records/placement_policy.cpp records/registry.cpp
  LINKS fairlane_access fairlane_cluster_proto fairlane_etcd_proto fairlane_service PkgConfig::xxhash)
# None of this is on a message's way.
target_compile_options(fairlane_cluster PRIVATE -Og)

fairlane_library(fairlane_remote
  SOURCES remote/forwarded_call.cpp remote/remote_host.cpp remote/remote_partition.cpp
          remote/remote_publisher.cpp remote/remote_subscription.cpp remote/reports.cpp
  LINKS fairlane_cluster fairlane_wire)
