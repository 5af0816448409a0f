fairlane_test(cluster_test SOURCES image_test.cpp lease_observer_test.cpp registry_test.cpp rules_test.cpp
              LINKS fairlane_cluster)
