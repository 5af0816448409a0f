include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

add_library(fairlane_queues INTERFACE)
add_library(fairlane::queues ALIAS fairlane_queues)
set_target_properties(fairlane_queues PROPERTIES EXPORT_NAME queues)
target_include_directories(fairlane_queues INTERFACE
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_compile_features(fairlane_queues INTERFACE cxx_std_20)
target_link_libraries(fairlane_queues INTERFACE Threads::Threads)

set(package_dir ${CMAKE_INSTALL_DATADIR}/cmake/fairlane)
write_basic_package_version_file(${CMAKE_CURRENT_BINARY_DIR}/fairlane-config-version.cmake
  COMPATIBILITY AnyNewerVersion ARCH_INDEPENDENT)
install(DIRECTORY include/ TYPE INCLUDE)
install(TARGETS fairlane_queues EXPORT fairlane-queues)
install(EXPORT fairlane-queues NAMESPACE fairlane:: DESTINATION ${package_dir})
install(FILES ${PROJECT_SOURCE_DIR}/cmake/fairlane-config.cmake
              ${CMAKE_CURRENT_BINARY_DIR}/fairlane-config-version.cmake
        DESTINATION ${package_dir})
