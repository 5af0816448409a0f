fairlane_library(fairlane_client
  SOURCES src/admin.cpp src/channel.cpp src/consumer.cpp src/frame.cpp src/inbox.cpp src/message.cpp
          src/outage.cpp src/outbox.cpp src/producer.cpp src/request.cpp
          src/response.cpp src/subscription.cpp src/ticker.cpp src/window.cpp)
add_library(fairlane::client ALIAS fairlane_client)
target_include_directories(fairlane_client PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_compile_features(fairlane_client PUBLIC cxx_std_20)
target_link_libraries(fairlane_client
  PUBLIC Threads::Threads
  PRIVATE fairlane_common fairlane_proto PkgConfig::grpc)

add_subdirectory(cli)
add_subdirectory(examples)
