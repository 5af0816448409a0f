fairlane_folder_uses(SUBFOLDER include)
fairlane_folder_uses(SUBFOLDER src common)

# Without gRPC, so that ThreadSanitizer can check it.
fairlane_library(fairlane_client_pool
  SOURCES src/pool.cpp src/pool_window.cpp src/response.cpp src/window.cpp
  LINKS Threads::Threads)
target_include_directories(fairlane_client_pool PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)

fairlane_library(fairlane_client
  SOURCES src/admin.cpp src/admin_codec.cpp src/caller.cpp src/puller.cpp
          src/channel.cpp src/consumer.cpp src/frame.cpp src/inbox.cpp src/itinerary.cpp src/message.cpp
          src/exit_hook.cpp src/fork.cpp src/lost_acks.cpp
          src/outage.cpp src/outbox.cpp src/pooled_stream.cpp src/producer.cpp src/proxy_answer.cpp src/request.cpp
          src/subscription.cpp src/ticker.cpp src/credentials.cpp src/probe.cpp src/tls_files.cpp)
add_library(fairlane::client ALIAS fairlane_client)
target_include_directories(fairlane_client ${fairlane_system_headers} PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_compile_features(fairlane_client PUBLIC cxx_std_20)
target_link_libraries(fairlane_client
  PUBLIC Threads::Threads
  PRIVATE PkgConfig::fairlane_grpc OpenSSL::SSL protobuf::libprotobuf)
fairlane_position_independent(fairlane_client)

# The archive holds a copy of our internal libraries, so that it is the only one to install.
foreach(part IN ITEMS fairlane_client_pool fairlane_common fairlane_proto)
  fairlane_position_independent(${part})
  target_sources(fairlane_client PRIVATE $<TARGET_OBJECTS:${part}>)
  target_link_libraries(fairlane_client PRIVATE $<BUILD_INTERFACE:${part}>)
endforeach()
get_target_property(common_links fairlane_common LINK_LIBRARIES)
target_link_libraries(fairlane_client PRIVATE ${common_links})

if(FAIRLANE_BUILD_BROKER)
  add_subdirectory(cli)
  add_subdirectory(examples)
endif()
