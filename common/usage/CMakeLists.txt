fairlane_folder_uses()

fairlane_library(fairlane_usage SOURCES completion.cpp manual.cpp LINKS absl::strings fmt::fmt CLI11::CLI11)
