fairlane_folder_uses(SUBFOLDER include)
fairlane_folder_uses(SUBFOLDER src)
# Time, shared bytes, threads, and the hooks for fork() and exit().
fairlane_folder_uses(SUBFOLDER src/base)
# Encoding and decoding of the publish and consume streams.
fairlane_folder_uses(SUBFOLDER src/protocol client/src/base common)
# Addresses, tokens and TLS.
fairlane_folder_uses(SUBFOLDER src/security client/src/base common)
# The gRPC channel, finding a queue's broker, and reconnecting.
fairlane_folder_uses(SUBFOLDER src/connection client/src/base client/src/security common common/compat)
# Admin and Puller, which make only unary calls.
fairlane_folder_uses(SUBFOLDER src/unary client/src/base client/src/connection client/src/protocol common)
# Producer and its buffer of unconfirmed messages.
fairlane_folder_uses(SUBFOLDER src/producer client/src/base client/src/connection client/src/protocol)
# Passing received messages to the handler, on one thread or on a pool.
fairlane_folder_uses(SUBFOLDER src/dispatch client/src/base client/src/protocol)
# Sizing a consumer's max_in_flight.
fairlane_folder_uses(SUBFOLDER src/prefetch client/src/base client/src/dispatch client/src/protocol)
# Consumer and its stream.
fairlane_folder_uses(SUBFOLDER src/consumer client/src/base client/src/connection client/src/dispatch
  client/src/prefetch client/src/protocol common)

# Without gRPC, so that ThreadSanitizer can check it.
fairlane_library(fairlane_client_pool
  SOURCES src/dispatch/pool.cpp src/prefetch/pool_window.cpp src/prefetch/window.cpp src/protocol/response.cpp
  LINKS Threads::Threads)
target_include_directories(fairlane_client_pool PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)

fairlane_library(fairlane_client
  SOURCES src/base/exit_hook.cpp src/base/fork.cpp src/base/ticker.cpp
          src/connection/broker_locator.cpp src/connection/channel.cpp src/connection/proxy_answer.cpp
          src/connection/reconnect_policy.cpp
          src/consumer/consumer.cpp src/consumer/lost_acks.cpp src/consumer/pooled_stream.cpp
          src/consumer/subscription.cpp
          src/dispatch/inbox.cpp src/dispatch/message.cpp
          src/producer/outbox.cpp src/producer/producer.cpp
          src/protocol/frame.cpp src/protocol/request.cpp
          src/security/credentials.cpp src/security/tls_files.cpp src/security/tls_probe.cpp
          src/unary/admin.cpp src/unary/admin_codec.cpp src/unary/puller.cpp src/unary/unary_client.cpp)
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
