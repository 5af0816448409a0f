fairlane_folder_uses(client/cli/base client/cli/bench client/cli/flags common common/usage)
# What all commands share: their options, exit codes and signal handling.
fairlane_folder_uses(SUBFOLDER base common)
# JSON, tables and the progress line.
fairlane_folder_uses(SUBFOLDER format common)
# The definitions of commands and flags.
fairlane_folder_uses(SUBFOLDER flags client/cli/base client/src/security common)
# publish, consume, pull, ack and nack.
fairlane_folder_uses(SUBFOLDER messaging client/cli/base client/cli/format common)
# work, and the processes that it runs.
fairlane_folder_uses(SUBFOLDER work client/cli/base common)
# The commands that inspect and manage queues and the cluster.
fairlane_folder_uses(SUBFOLDER admin client/cli/base client/cli/flags client/cli/format client/src/unary
  common)
# top, the live view of traffic.
fairlane_folder_uses(SUBFOLDER top client/cli/base client/cli/format client/src/unary common)
# bench, and the load that other benchmarks share.
fairlane_folder_uses(SUBFOLDER bench client/cli/base client/cli/format common)

fairlane_library(fairlane_load SOURCES bench/load.cpp LINKS fairlane::client fmt::fmt)

fairlane_library(fairlane_cli
  SOURCES admin/backlog.cpp admin/cluster.cpp admin/diagnosis.cpp admin/listings.cpp admin/queue.cpp
          base/exit.cpp base/queue_creation_notice.cpp base/signal_watcher.cpp
          bench/bench.cpp
          flags/message_flags.cpp flags/queue_flags.cpp flags/security_flags.cpp flags/suggestion.cpp
          format/json.cpp format/progress.cpp format/table.cpp
          messaging/consume.cpp messaging/line_writer.cpp messaging/lines.cpp messaging/publish.cpp
          messaging/pull.cpp
          top/screen.cpp top/top.cpp top/top_view.cpp top/traffic.cpp
          work/job_runner.cpp work/job_supervisor.cpp work/work.cpp
  LINKS fairlane_load fairlane_common fairlane_proto)

fairlane_program(fairlane
  SOURCES main.cpp
  LINKS fairlane_cli fairlane_standard_streams fairlane_usage fairlane_allocator PkgConfig::grpc)
if(NOT FAIRLANE_SANITIZE)
  # Only flags are parsed here, and optimising CLI11 is slow.
  target_compile_options(fairlane PRIVATE -O1)
endif()
