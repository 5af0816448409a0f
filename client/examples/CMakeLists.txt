fairlane_folder_uses()

fairlane_program(example_publish SOURCES publish.cpp LINKS fairlane::client fairlane_allocator)
fairlane_program(example_consume SOURCES consume.cpp LINKS fairlane::client fairlane_allocator)
add_subdirectory(router_demo)
