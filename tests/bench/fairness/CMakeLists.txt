fairlane_program(fairness_bench
  SOURCES crew.cpp fairlane_queue.cpp flood.cpp jetstream_queue.cpp main.cpp rabbitmq_queue.cpp redis_queue.cpp
          shares.cpp
  LINKS broker_bench_servers fairlane_allocator PkgConfig::httplib)
# The workers sleep for most of a run, so optimising further would only slow the build.
target_compile_options(fairness_bench PRIVATE -O1)
