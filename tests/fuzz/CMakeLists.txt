set(fuzz_targets client publish requests settings storage)

if(NOT FAIRLANE_SANITIZE)
  list(TRANSFORM fuzz_targets APPEND .cpp OUTPUT_VARIABLE sources)
  fairlane_program(fuzz_replay
    SOURCES ${sources} mutator.cpp replay.cpp access.cpp text.cpp
            ../server/storage/fake_file_system.cpp ../server/storage/rig.cpp
    LINKS fairlane_access fairlane_calls fairlane_cli)
  set_target_properties(fuzz_replay PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/test-bin)
  # The client library and the broker's model have types of the same names.
  set_source_files_properties(client.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
  # Compiling it takes longer than running it.
  target_compile_options(fuzz_replay PRIVATE -O0)
  add_test(NAME fuzz_replay COMMAND fuzz_replay ${CMAKE_CURRENT_SOURCE_DIR}/corpus)

  # Never built here; it gives clang-tidy the file's flags.
  add_library(fuzz_entry OBJECT EXCLUDE_FROM_ALL libfuzzer.cpp)
  fairlane_target(fuzz_entry)
  target_compile_definitions(fuzz_entry PRIVATE FAIRLANE_FUZZ_TARGET=client_target)
  return()
endif()

# These are not under test: instrumented, they would take most of the time, and mislead the search.
fairlane_library(fuzz_tools SOURCES mutator.cpp ../server/storage/fake_file_system.cpp)
target_compile_options(fuzz_tools PRIVATE -O2 -fno-sanitize=all)
set_target_properties(fuzz_tools PROPERTIES UNITY_BUILD OFF)

# fuzz_program(NAME [PARSERS ...] LINKS ...). PARSERS are sources of libraries that are slow to build as a whole.
function(fuzz_program name)
  cmake_parse_arguments(arg "" "" "PARSERS;LINKS" ${ARGN})
  if(arg_PARSERS)
    list(TRANSFORM arg_PARSERS PREPEND ${PROJECT_SOURCE_DIR}/)
    fairlane_library(${name}_parsers SOURCES ${arg_PARSERS} LINKS ${arg_LINKS})
    target_include_directories(${name}_parsers PUBLIC ${PROJECT_SOURCE_DIR}/client/include)
    set(arg_LINKS ${name}_parsers)
  endif()
  fairlane_program(fuzz_${name} SOURCES ${name}.cpp libfuzzer.cpp
                   LINKS fuzz_tools ${arg_LINKS} fairlane_protobuf_compat)
  target_compile_definitions(fuzz_${name} PRIVATE FAIRLANE_FUZZ_TARGET=${name}_target)
  target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
endfunction()

fuzz_program(client
  PARSERS client/cli/messaging/lines.cpp client/src/dispatch/inbox.cpp client/src/dispatch/message.cpp
          client/src/protocol/response.cpp
  LINKS fairlane_common fairlane_proto)
fuzz_program(publish
  PARSERS server/runtime/encoding/dead_letters.cpp server/runtime/placement/node_memory.cpp
          server/runtime/encoding/publication.cpp server/wire/publish_scanner.cpp
          server/wire/response_queue.cpp
  LINKS fairlane_core fairlane_proto)
fuzz_program(requests
  PARSERS server/wire/inflate.cpp server/wire/consume_requests.cpp server/wire/protobuf.cpp
          server/wire/queue_messages.cpp
  LINKS fairlane_core fairlane_proto ZLIB::ZLIB)
fuzz_program(settings
  PARSERS server/access/access_file.cpp server/logging/log_line.cpp server/runtime/placement/cgroup.cpp
  LINKS fairlane_config fairlane_core fairlane_policy protobuf::libprotobuf tomlplusplus::tomlplusplus)
target_sources(fuzz_settings PRIVATE access.cpp text.cpp)
fuzz_program(storage PARSERS tests/server/storage/rig.cpp LINKS fairlane_storage)
