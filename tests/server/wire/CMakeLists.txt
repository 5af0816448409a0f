fairlane_test(wire_test SOURCES encoding_test.cpp merger_test.cpp LINKS fairlane_service fairlane_wire)
