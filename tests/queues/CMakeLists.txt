fairlane_library(queues_harness
  SOURCES harness/explore.cpp harness/history.cpp harness/scheduler.cpp subjects.cpp
          subjects_helpers.cpp subjects_linked.cpp subjects_rings.cpp
  LINKS fairlane::queues)

fairlane_test(queues_test THREADED SOURCES lane_queue_test.cpp suite_test.cpp LINKS queues_harness)

# Fibers share one thread, so ThreadSanitizer has nothing to see here.
fairlane_test(queues_simulation_test SOURCES simulation_test.cpp LINKS queues_harness)

# Programs of their own, because they replace operator new.
fairlane_test(linked_queues_test THREADED SOURCES linked_queues_test.cpp node_heap.cpp LINKS fairlane::queues)
fairlane_test(linked_planted_test SOURCES linked_planted_test.cpp node_heap.cpp LINKS queues_harness)

include(ring_mutants.cmake)
fairlane_test(rings_test THREADED SOURCES rings_test.cpp LINKS queues_harness)
fairlane_test(rings_simulation_test SOURCES rings_simulation_test.cpp LINKS queues_harness)
target_include_directories(rings_simulation_test PRIVATE ${ring_mutants_dir})

fairlane_test(helper_queue_test THREADED SOURCES helper_queue_test.cpp LINKS fairlane::queues)
fairlane_test(helper_simulation_test SOURCES helper_simulation_test.cpp LINKS queues_harness)
