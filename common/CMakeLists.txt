fairlane_folder_uses()

fairlane_library(fairlane_common SOURCES secrets.cpp text.cpp text_file.cpp units.cpp
                 LINKS absl::int128 absl::strings absl::statusor fmt::fmt)

# An object library, because nothing refers to it and the linker would leave it in an archive.
add_library(fairlane_standard_streams OBJECT standard_streams.cpp)
fairlane_target(fairlane_standard_streams)
