add_subdirectory(../common/usage usage)
fairlane_library(fairlane_log SOURCES log.cpp log_line.cpp LINKS fairlane_common spdlog::spdlog)

add_subdirectory(config)
add_subdirectory(core)
add_subdirectory(access)
add_subdirectory(storage)
add_subdirectory(runtime)
add_subdirectory(metrics)
add_subdirectory(cluster)
add_subdirectory(transport)
add_subdirectory(routing)

fairlane_program(fairlaned
  SOURCES main.cpp offline.cpp ready_notice.cpp serve.cpp take_snapshot.cpp
  LINKS fairlane_access fairlane_allocator fairlane_metrics fairlane_standard_streams fairlane_transport)
