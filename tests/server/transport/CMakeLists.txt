fairlane_test(calls_test THREADED SOURCES calls_test.cpp connections_test.cpp intake_test.cpp ${PROJECT_SOURCE_DIR}/server/net/intake.cpp encoding_test.cpp LINKS fairlane_calls)
