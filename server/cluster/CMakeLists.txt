# Threads that may block, and the interface for their gRPC calls.
fairlane_folder_uses(SUBFOLDER base server/access server/model)
# The client for etcd.
fairlane_folder_uses(SUBFOLDER etcd common server/access server/cluster/base)
# The cluster's records in etcd, and the rules for changing them.
fairlane_folder_uses(SUBFOLDER records common server/access server/cluster/base server/cluster/etcd
  server/model server/service server/storage/format)
# This broker's membership, and the partitions that it gains and loses.
fairlane_folder_uses(SUBFOLDER member common server/cluster/base server/cluster/records server/config
  server/logging server/model server/runtime server/storage/directory server/storage/format server/storage/io)
# Cluster, which joins the parts, and its view as a catalog.
fairlane_folder_uses(server/access server/cluster/base server/cluster/member server/cluster/records
  server/logging server/metrics server/runtime server/service)
# Partitions that other brokers serve.
fairlane_folder_uses(SUBFOLDER remote server/access server/cluster server/model server/net server/service
  server/wire)

fairlane_library(fairlane_cluster
  SOURCES base/background_thread.cpp cluster.cpp cluster_catalog.cpp etcd/client.cpp etcd/listing.cpp
          member/etcd_lease_observer.cpp member/etcd_monitor.cpp member/member_directory.cpp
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
