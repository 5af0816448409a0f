# Everything that depends on the version of gRPC or Protobuf. `./dev grpc` tests the newer branches.
fairlane_folder_uses()

# Apart from gRPC, which ThreadSanitizer's tests do not link.
fairlane_library(fairlane_protobuf_compat SOURCES abseil_log.cpp protobuf_log.cpp LINKS protobuf::libprotobuf)
if(TARGET absl::log_initialize)
  target_link_libraries(fairlane_protobuf_compat PRIVATE absl::log_globals absl::log_initialize)
endif()

fairlane_library(fairlane_grpc_compat SOURCES grpc_log.cpp LINKS fairlane_protobuf_compat PkgConfig::grpc)
