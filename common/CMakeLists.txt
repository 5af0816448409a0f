fairlane_library(fairlane_common SOURCES text.cpp units.cpp
                 LINKS absl::int128 absl::strings absl::statusor fmt::fmt)
