fairlane_library(fairlane_placement
  SOURCES binding.cpp cgroup.cpp cpu_list.cpp describe.cpp hwloc_handles.cpp node_memory.cpp plan.cpp topology.cpp
  LINKS fairlane_allocator fairlane_common PkgConfig::hwloc Threads::Threads)
