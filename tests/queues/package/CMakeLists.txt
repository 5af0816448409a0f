# Another project, which knows the library only as it is installed. check.cmake builds it.
cmake_minimum_required(VERSION 3.16)
project(queues_user CXX)

find_package(fairlane 0.1 REQUIRED)

add_executable(example ${EXAMPLE})
target_link_libraries(example PRIVATE fairlane::queues)

# Each header has to compile by itself.
file(GLOB headers ${CMAKE_PREFIX_PATH}/include/fairlane/queues/*.hpp
                  ${CMAKE_PREFIX_PATH}/include/fairlane/queues/opencl/*.hpp)
foreach(header IN LISTS headers)
  string(SHA1 name ${header})
  file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp "#include \"${header}\"\n")
  target_sources(example PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp)
endforeach()
