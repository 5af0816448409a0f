fairlane_library(fairlane_storage
  SOURCES appender.cpp catalog.cpp check.cpp compactor.cpp data_directory.cpp definition.cpp error.cpp
          failure_fields.cpp folder.cpp index.cpp integrity_report.cpp jobs.cpp ledger.cpp log_clock.cpp
          queue_store.cpp real_file_system.cpp record_rules.cpp records.cpp recovery.cpp repair.cpp
          run_finder.cpp run_record.cpp segment.cpp
  LINKS fairlane_core PkgConfig::xxhash)
