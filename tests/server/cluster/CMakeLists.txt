fairlane_test(cluster_test
  SOURCES etcd_lease_observer_test.cpp queue_snapshot_test.cpp registry_test.cpp rules_test.cpp
  LINKS fairlane_cluster)
