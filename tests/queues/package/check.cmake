# Installs the library alone, with the broker's dependencies out of reach. Then builds and runs the example in
# docs/queues.md against the installed copy. Takes SOURCE and SCRATCH.
function(run)
  execute_process(COMMAND ${ARGN} COMMAND_ERROR_IS_FATAL ANY)
endfunction()

file(REMOVE_RECURSE ${SCRATCH})
foreach(package IN ITEMS PkgConfig Protobuf absl Boost GTest)
  list(APPEND unreachable -DCMAKE_DISABLE_FIND_PACKAGE_${package}=ON)
endforeach()
run(${CMAKE_COMMAND} -S ${SOURCE} -B ${SCRATCH}/library --preset queues --no-warn-unused-cli ${unreachable})
run(${CMAKE_COMMAND} --install ${SCRATCH}/library --prefix ${SCRATCH}/prefix)

file(READ ${SOURCE}/docs/queues.md page)
if(NOT page MATCHES "```cpp\n([^`]*)```")
  message(FATAL_ERROR "docs/queues.md has no example")
endif()
file(WRITE ${SCRATCH}/example.cpp "${CMAKE_MATCH_1}")

run(${CMAKE_COMMAND} -S ${CMAKE_CURRENT_LIST_DIR} -B ${SCRATCH}/user -G Ninja
    -DCMAKE_PREFIX_PATH=${SCRATCH}/prefix -DEXAMPLE=${SCRATCH}/example.cpp)
run(${CMAKE_COMMAND} --build ${SCRATCH}/user)
execute_process(COMMAND ${SCRATCH}/user/example OUTPUT_VARIABLE printed COMMAND_ERROR_IS_FATAL ANY)
if(NOT printed STREQUAL "4950\n")
  message(FATAL_ERROR "the example printed ${printed}")
endif()
