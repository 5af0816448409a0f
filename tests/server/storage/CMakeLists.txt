# schema_test.cpp needs the records' descriptors, which their generated lite classes leave out.
set(schema ${PROJECT_SOURCE_DIR}/proto/fairlane/storage/v1/records.proto)
set(descriptors ${CMAKE_CURRENT_BINARY_DIR}/records.binpb)
add_custom_command(
  OUTPUT ${descriptors}
  COMMAND protobuf::protoc -I ${PROJECT_SOURCE_DIR}/proto --descriptor_set_out=${descriptors} ${schema}
  DEPENDS ${schema} VERBATIM)

fairlane_test(storage_test
  SOURCES clock_test.cpp crash_test.cpp directory_test.cpp fake_file_system.cpp retry_test.cpp rig.cpp
          schema_test.cpp store_test.cpp ${descriptors}
  LINKS fairlane_storage)
target_compile_definitions(storage_test PRIVATE
  FIXTURES="${PROJECT_SOURCE_DIR}/tests/e2e/fixtures" RECORD_DESCRIPTORS="${descriptors}")
