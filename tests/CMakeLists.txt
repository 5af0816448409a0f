find_package(GTest REQUIRED)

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

add_subdirectory(queues)
if(FAIRLANE_BUILD_BROKER)
  add_subdirectory(common)
  add_subdirectory(server)
  add_subdirectory(client)
  add_subdirectory(e2e)
endif()
