add_subdirectory(config)
add_subdirectory(core)
add_subdirectory(runtime)
add_subdirectory(transport)
