fairlane_test(calls_test THREADED SOURCES calls_test.cpp caller_test.cpp LINKS fairlane_calls)
