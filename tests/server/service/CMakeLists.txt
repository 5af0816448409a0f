fairlane_test(service_test THREADED SOURCES service_test.cpp LINKS fairlane_service)
