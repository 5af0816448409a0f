fairlane_folder_uses(common server/access server/cluster server/cluster/member server/config
  server/frontend/grpc server/frontend/grpc/calls server/frontend/http server/logging server/metrics
  server/runtime server/runtime/placement server/service server/storage/io server/storage/repair)

fairlane_program(fairlaned
  SOURCES main.cpp offline.cpp ready_notice.cpp serve.cpp take_snapshot.cpp
  LINKS fairlane_access fairlane_allocator fairlane_grpc_frontend fairlane_http_frontend
        fairlane_standard_streams)
