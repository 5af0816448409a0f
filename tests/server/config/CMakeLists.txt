fairlane_test(config_test SOURCES access_test.cpp config_test.cpp LINKS fairlane_access fairlane_log)
target_compile_definitions(config_test PRIVATE CONFIGURATION_PAGE="${PROJECT_SOURCE_DIR}/docs/reference/configuration.md"
                                               LIMITS_PAGE="${PROJECT_SOURCE_DIR}/docs/reference/limits.md")
