add_subdirectory(placement)

# It takes the objects that are compiled for ThreadSanitizer, and answers their hooks by itself. Other builds
# only give clang-tidy its flags.
if(FAIRLANE_SANITIZE STREQUAL "thread")
  fairlane_test(sharing_test THREADED SOURCES access_trace.cpp sharing_test.cpp LINKS fairlane_calls)
  set_source_files_properties(access_trace.cpp PROPERTIES
    COMPILE_OPTIONS -fno-sanitize=thread SKIP_UNITY_BUILD_INCLUSION ON)
  target_link_options(sharing_test PRIVATE -fno-sanitize=thread
    LINKER:--wrap=pthread_mutex_lock,--wrap=pthread_mutex_trylock,--wrap=pthread_rwlock_rdlock)
else()
  add_library(sharing_test OBJECT EXCLUDE_FROM_ALL access_trace.cpp sharing_test.cpp)
  target_link_libraries(sharing_test PRIVATE fairlane_calls)
  fairlane_target(sharing_test)
endif()
