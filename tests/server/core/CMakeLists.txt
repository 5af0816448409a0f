fairlane_test(core_test
  SOURCES clock_test.cpp durable_test.cpp fairness_test.cpp isolation_test.cpp limits_test.cpp release_test.cpp model.cpp quota_test.cpp simulation.cpp simulation_test.cpp
          work_queue_test.cpp
  LINKS fairlane_core)
