fairlane_library(fairlane_wire
  SOURCES inflate.cpp messages.cpp pages.cpp publish_scanner.cpp queue_messages.cpp response_queue.cpp
  LINKS fairlane_runtime fairlane_proto fairlane_protobuf_compat ZLIB::ZLIB)
