fairlane_library(fairlane_common SOURCES text.cpp LINKS absl::strings absl::statusor fmt::fmt)
