fairlane_library(queues_harness
  SOURCES harness/explore.cpp harness/history.cpp harness/scheduler.cpp subjects.cpp
          subjects_helpers.cpp subjects_linked.cpp subjects_rings.cpp
  LINKS fairlane::queues)

fairlane_test(queues_test THREADED SOURCES lane_queue_test.cpp suite_test.cpp LINKS queues_harness)

# Fibers share one thread, so ThreadSanitizer has nothing to see here.
fairlane_test(queues_simulation_test SOURCES simulation_test.cpp LINKS queues_harness)
