fairlane_folder_uses(client/src common common/usage)

fairlane_library(fairlane_load SOURCES load.cpp LINKS fairlane::client fmt::fmt)

fairlane_library(fairlane_cli
  SOURCES backlog.cpp bench.cpp cluster.cpp consume.cpp diagnosis.cpp exit.cpp json.cpp lines.cpp listings.cpp
          keeper.cpp missing_queue.cpp suggestion.cpp
          message_flags.cpp output.cpp progress.cpp publish.cpp pull.cpp queue.cpp queue_flags.cpp table.cpp
          screen.cpp security_flags.cpp top.cpp top_view.cpp traffic.cpp watcher.cpp work.cpp work_commands.cpp
  LINKS fairlane_load fairlane_common fairlane_proto)

fairlane_program(fairlane
  SOURCES main.cpp
  LINKS fairlane_cli fairlane_standard_streams fairlane_usage fairlane_allocator PkgConfig::grpc)
if(NOT FAIRLANE_SANITIZE)
  # Only flags are parsed here, and optimising CLI11 is slow.
  target_compile_options(fairlane PRIVATE -O1)
endif()
