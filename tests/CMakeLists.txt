# The fuzz preset builds no other tests.
if(FAIRLANE_SANITIZE MATCHES "fuzzer")
  add_subdirectory(fuzz)
  return()
endif()

if(CMAKE_CROSSCOMPILING)
  # Debian ships GoogleTest's sources for this case.
  set(INSTALL_GTEST OFF)
  add_subdirectory(/usr/src/googletest googletest EXCLUDE_FROM_ALL SYSTEM)
  set_target_properties(gtest gmock gtest_main PROPERTIES COMPILE_WARNING_AS_ERROR OFF COMPILE_OPTIONS -O0)
else()
  find_package(GTest REQUIRED)
endif()

# What the tsan preset builds. Debian's gRPC is not instrumented, so tests that use it stay out.
add_custom_target(threaded_tests)

# fairlane_test(NAME [THREADED] SOURCES ... LINKS ...): one GoogleTest program, run as one CTest test.
function(fairlane_test name)
  cmake_parse_arguments(arg "THREADED" "" "SOURCES;LINKS" ${ARGN})
  fairlane_program(${name} SOURCES ${arg_SOURCES} LINKS ${arg_LINKS} GTest::gmock GTest::gtest_main)
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/test-bin)
  if(NOT FAIRLANE_SANITIZE)
    # Halves the compile time of test files.
    target_compile_options(${name} PRIVATE -O1)
  endif()
  add_test(NAME ${name} COMMAND ${name} --gtest_brief=1)
  if(arg_THREADED)
    set_tests_properties(${name} PROPERTIES LABELS threaded)
    add_dependencies(threaded_tests ${name})
  endif()
endfunction()

# A first run of CTest keeps this order. The slow tests start early, so that no core idles at the end.
if(FAIRLANE_BUILD_BROKER)
  add_subdirectory(e2e)
  add_subdirectory(client)
  add_subdirectory(server)
  add_subdirectory(common)
  if(NOT FAIRLANE_SANITIZE)
    add_subdirectory(fuzz)
    # ./dev package builds these outside the checkout. This gives clang-tidy their flags.
    file(GLOB package_users package/user/*.cpp)
    add_library(package_users OBJECT EXCLUDE_FROM_ALL ${package_users})
    target_link_libraries(package_users PRIVATE fairlane::client fairlane::queues)
  endif()
endif()
add_subdirectory(queues)
# The benchmark's runner and baselines are no part of the product.
if(NOT FAIRLANE_SANITIZE)
  add_subdirectory(bench/queues)
endif()
# These run other programs' code, which a sanitizer or an emulator would add nothing to.
if(NOT FAIRLANE_SANITIZE AND NOT CMAKE_CROSSCOMPILING)
  add_subdirectory(queues/opencl)
  add_test(NAME queues_package
           COMMAND ${CMAKE_COMMAND} -DSOURCE=${PROJECT_SOURCE_DIR} -DSCRATCH=${CMAKE_CURRENT_BINARY_DIR}/package
                   -P ${CMAKE_CURRENT_SOURCE_DIR}/queues/package/check.cmake)
  add_test(NAME include_rules
           COMMAND ${CMAKE_COMMAND} -DSOURCE=${PROJECT_SOURCE_DIR} -DSCRATCH=${CMAKE_CURRENT_BINARY_DIR}/include_rules
                   -DGENERATOR=${CMAKE_GENERATOR} -DCOMPILER=${CMAKE_CXX_COMPILER}
                   -P ${CMAKE_CURRENT_SOURCE_DIR}/cmake/include_rules_test.cmake)
endif()
