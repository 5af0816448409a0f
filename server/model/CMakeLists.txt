fairlane_folder_uses(common)

fairlane_library(fairlane_model
  SOURCES names.cpp rope.cpp run.cpp tags.cpp
  LINKS fairlane_common absl::strings Boost::headers fmt::fmt)
