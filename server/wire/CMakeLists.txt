fairlane_folder_uses(common common/compat server/model)

fairlane_library(fairlane_wire
  SOURCES consume_requests.cpp consume_responses.cpp inflate.cpp listing_messages.cpp protobuf.cpp
          publish_messages.cpp publish_scanner.cpp queue_messages.cpp response_queue.cpp
  LINKS fairlane_model fairlane_proto fairlane_protobuf_compat ZLIB::ZLIB)
