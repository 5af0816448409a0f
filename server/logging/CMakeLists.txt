fairlane_folder_uses(common)

fairlane_library(fairlane_log SOURCES log.cpp log_line.cpp LINKS fairlane_common spdlog::spdlog)
