# Compiles the messages of ROOT/STEM.proto into the library NAME. Server and client both use raw streams, so
# neither needs generated stubs.
function(fairlane_proto name root stem)
  set(out ${PROJECT_BINARY_DIR}/generated)
  file(MAKE_DIRECTORY ${out})
  add_custom_command(
    OUTPUT ${out}/${stem}.pb.cc ${out}/${stem}.pb.h
    COMMAND protobuf::protoc -I ${root} --cpp_out=${out} ${root}/${stem}.proto
    DEPENDS ${root}/${stem}.proto VERBATIM)

  add_library(${name} STATIC ${out}/${stem}.pb.cc)
  target_include_directories(${name} SYSTEM PUBLIC $<BUILD_INTERFACE:${out}>)
  target_link_libraries(${name} PUBLIC protobuf::libprotobuf)
endfunction()

fairlane_proto(fairlane_proto ${CMAKE_CURRENT_SOURCE_DIR} fairlane/v1/broker)
if(FAIRLANE_BUILD_BROKER)
  fairlane_proto(fairlane_cluster_proto ${CMAKE_CURRENT_SOURCE_DIR} fairlane/cluster/v1/cluster)
  target_link_libraries(fairlane_cluster_proto PUBLIC fairlane_proto)
  fairlane_proto(fairlane_etcd_proto ${CMAKE_CURRENT_SOURCE_DIR} fairlane/cluster/v1/etcd)
  fairlane_proto(fairlane_storage_proto ${CMAKE_CURRENT_SOURCE_DIR} fairlane/storage/v1/records)
  fairlane_proto(fairlane_health_proto ${GRPC_PROTO_DIR} grpc/health/v1/health)
  fairlane_proto(fairlane_reflection_proto ${GRPC_PROTO_DIR} grpc/reflection/v1/reflection)
  fairlane_proto(fairlane_reflection_alpha_proto ${GRPC_PROTO_DIR} grpc/reflection/v1alpha/reflection)
endif()
