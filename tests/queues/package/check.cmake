# Installs the library alone, with the broker's dependencies out of reach. Then builds and runs the example in
# docs/reference/queues.md against the installed copy, and checks what the project adds to one that embeds it.
# Takes SOURCE and SCRATCH.
function(run)
  execute_process(COMMAND ${ARGN} COMMAND_ERROR_IS_FATAL ANY)
endfunction()

file(REMOVE_RECURSE ${SCRATCH})
foreach(package IN ITEMS PkgConfig Protobuf absl Boost GTest OpenSSL)
  list(APPEND unreachable -DCMAKE_DISABLE_FIND_PACKAGE_${package}=ON)
endforeach()
run(${CMAKE_COMMAND} -S ${SOURCE} -B ${SCRATCH}/library --preset queues --no-warn-unused-cli ${unreachable})
run(${CMAKE_COMMAND} --install ${SCRATCH}/library --prefix ${SCRATCH}/prefix)

file(READ ${SOURCE}/docs/reference/queues.md page)
if(NOT page MATCHES "```cpp\n([^`]*)```")
  message(FATAL_ERROR "docs/reference/queues.md has no example")
endif()
file(WRITE ${SCRATCH}/example.cpp "${CMAKE_MATCH_1}")

run(${CMAKE_COMMAND} -S ${CMAKE_CURRENT_LIST_DIR} -B ${SCRATCH}/user -G Ninja
    -DCMAKE_PREFIX_PATH=${SCRATCH}/prefix -DEXAMPLE=${SCRATCH}/example.cpp)
run(${CMAKE_COMMAND} --build ${SCRATCH}/user)
execute_process(COMMAND ${SCRATCH}/user/example OUTPUT_VARIABLE printed COMMAND_ERROR_IS_FATAL ANY)
if(NOT printed STREQUAL "4950\n")
  message(FATAL_ERROR "the example printed ${printed}")
endif()

# Only configured, which runs that project's own checks. ./dev package builds it too.
set(embed ${CMAKE_COMMAND} -S ${SOURCE}/tests/package/user -G Ninja --no-warn-unused-cli
          -DGIT_URL=unused -DFETCHCONTENT_SOURCE_DIR_FAIRLANE=${SOURCE})
run(${embed} -B ${SCRATCH}/embedded -DLIBRARY=queues ${unreachable})

execute_process(COMMAND ${embed} -B ${SCRATCH}/embedded -DFAIRLANE_BUILD_CLIENT=ON
                OUTPUT_QUIET ERROR_VARIABLE refusal RESULT_VARIABLE status)
if(status EQUAL 0 OR NOT refusal MATCHES "libgrpc\\+\\+-dev")
  message(FATAL_ERROR "asking for the client without gRPC did not name the missing package: ${refusal}")
endif()
