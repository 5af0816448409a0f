fairlane_program(fairlaned
  SOURCES main.cpp offline.cpp ready_notice.cpp serve.cpp take_snapshot.cpp
  LINKS fairlane_access fairlane_allocator fairlane_grpc_frontend fairlane_http_frontend
        fairlane_standard_streams)
