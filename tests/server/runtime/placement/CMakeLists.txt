fairlane_test(placement_test THREADED SOURCES machine_test.cpp plan_test.cpp
              LINKS fairlane_placement)
