fairlane_folder_uses(common common/usage server/model)

fairlane_library(fairlane_config
  SOURCES file.cpp flags.cpp load.cpp queue_table.cpp spelling.cpp table.cpp values.cpp
  LINKS fairlane_common)
target_link_libraries(fairlane_config PRIVATE fairlane_usage tomlplusplus::tomlplusplus)
# This runs once at start-up, and optimising CLI11 is slow.
target_compile_options(fairlane_config PRIVATE -Og)
