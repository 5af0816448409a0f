fairlane_test(calls_test THREADED SOURCES calls_test.cpp caller_test.cpp encoding_test.cpp LINKS fairlane_calls)
