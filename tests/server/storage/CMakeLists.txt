fairlane_test(storage_test
  SOURCES clock_test.cpp crash_test.cpp directory_test.cpp fake_file_system.cpp retry_test.cpp rig.cpp store_test.cpp
  LINKS fairlane_storage)
target_compile_definitions(storage_test PRIVATE FIXTURES="${PROJECT_SOURCE_DIR}/tests/e2e/fixtures")
