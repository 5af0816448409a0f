# Compiles ROOT/STEM.proto into the library NAME. Services are used through their generated headers.
function(fairlane_proto name root stem)
  set(out ${PROJECT_BINARY_DIR}/generated)
  file(MAKE_DIRECTORY ${out})
  add_custom_command(
    OUTPUT ${out}/${stem}.pb.cc ${out}/${stem}.pb.h ${out}/${stem}.grpc.pb.cc ${out}/${stem}.grpc.pb.h
    COMMAND protobuf::protoc -I ${root} --cpp_out=${out} --grpc_out=${out}
            --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} ${root}/${stem}.proto
    DEPENDS ${root}/${stem}.proto VERBATIM)

  add_library(${name} STATIC ${out}/${stem}.pb.cc)
  target_include_directories(${name} SYSTEM PUBLIC $<BUILD_INTERFACE:${out}>)
  target_link_libraries(${name} PUBLIC protobuf::libprotobuf)

  add_library(${name}_grpc STATIC ${out}/${stem}.grpc.pb.cc)
  target_link_libraries(${name}_grpc PUBLIC ${name} PkgConfig::grpc)
  # Only set-up code is in the service stubs, and optimising them is slow.
  target_compile_options(${name}_grpc PRIVATE -O1)
endfunction()

fairlane_proto(fairlane_proto ${CMAKE_CURRENT_SOURCE_DIR} fairlane/v1/broker)
fairlane_proto(fairlane_health_proto ${GRPC_PROTO_DIR} grpc/health/v1/health)
