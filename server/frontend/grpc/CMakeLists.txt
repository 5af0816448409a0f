add_subdirectory(calls)

fairlane_library(fairlane_grpc_frontend
  SOURCES channels.cpp dialer.cpp loop.cpp server.cpp transport_threads.cpp
  LINKS fairlane_acceptor fairlane_access fairlane_calls fairlane_routing PkgConfig::grpc)
