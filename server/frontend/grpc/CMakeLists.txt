fairlane_folder_uses(common common/compat server/access server/cluster server/cluster/base
  server/cluster/remote server/config server/frontend/grpc/calls server/logging server/metrics server/net
  server/runtime/placement server/service server/wire)

add_subdirectory(calls)

fairlane_library(fairlane_grpc_frontend
  SOURCES backup_poller.cpp blocking_call.cpp channels.cpp dialer.cpp library_setup.cpp loop.cpp
          member_calls.cpp server.cpp transport_threads.cpp
  LINKS fairlane_acceptor fairlane_access fairlane_calls fairlane_grpc_compat fairlane_remote PkgConfig::grpc)
