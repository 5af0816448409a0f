# Errors, and the interface to the file system.
fairlane_folder_uses(SUBFOLDER io common)
# The bytes of a file: its header, and each kind of record.
fairlane_folder_uses(SUBFOLDER format common server/core/base server/model server/storage/io)
# The data directory, a queue's directory and definition file, and the catalog.
fairlane_folder_uses(SUBFOLDER directory common server/model server/storage/format server/storage/io)
# One queue's segments: appending, indexing, reading back and recovery.
fairlane_folder_uses(SUBFOLDER log common server/core/base server/core/durability server/model
  server/storage/directory server/storage/format)
# Background work on sealed segments.
fairlane_folder_uses(SUBFOLDER compaction server/storage/directory server/storage/log)
# QueueStore, through which a broker uses all of the above.
fairlane_folder_uses(server/core/durability server/model server/storage/compaction server/storage/directory
  server/storage/log)
# `fairlaned check` and `fairlaned repair`.
fairlane_folder_uses(SUBFOLDER repair common server/model server/storage server/storage/directory
  server/storage/format server/storage/log)

fairlane_library(fairlane_storage
  SOURCES compaction/compactor.cpp compaction/jobs.cpp
          directory/catalog.cpp directory/data_directory.cpp directory/definition.cpp
          directory/queue_folder.cpp directory/segment_name.cpp
          format/definition_record.cpp format/failure_fields.cpp format/log_clock.cpp format/validation.cpp
          format/records.cpp format/run_record.cpp
          io/error.cpp io/real_file_system.cpp
          log/appender.cpp log/index.cpp log/log_state.cpp log/recovery.cpp log/run_reader.cpp log/segment.cpp
          queue_store.cpp
          repair/check.cpp repair/integrity_report.cpp repair/repair.cpp
  LINKS fairlane_core fairlane_storage_proto PkgConfig::xxhash)
