find_package(OpenCL QUIET)
if(NOT OpenCL_FOUND)
  # CTest lists it among the tests that did not run.
  add_test(NAME queues_opencl_test COMMAND false)
  set_tests_properties(queues_opencl_test PROPERTIES DISABLED ON)
  return()
endif()

fairlane_test(queues_opencl_test SOURCES ticket_channel_test.cpp LINKS fairlane::queues OpenCL::OpenCL)
target_compile_definitions(queues_opencl_test PRIVATE
  CL_HPP_ENABLE_EXCEPTIONS CL_HPP_TARGET_OPENCL_VERSION=120 CL_HPP_MINIMUM_OPENCL_VERSION=120)
# Its work-groups spin while they wait, so it needs the cores to itself.
set_tests_properties(queues_opencl_test PROPERTIES
  RUN_SERIAL ON ENVIRONMENT "POCL_CACHE_DIR=${CMAKE_CURRENT_BINARY_DIR}/pocl")
