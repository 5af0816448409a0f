fairlane_test(common_test SOURCES common_test.cpp LINKS fairlane_common protobuf::libprotobuf)
