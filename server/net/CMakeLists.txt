fairlane_folder_uses(common server/config server/core/base server/logging server/model server/runtime/budget
  server/runtime/placement)

fairlane_library(fairlane_net
  SOURCES connections.cpp connections_closing.cpp connections_limits.cpp connections_transit.cpp
          peer_name.cpp socket_file.cpp watched_socket.cpp
  LINKS fairlane_asio fairlane_runtime)

fairlane_library(fairlane_acceptor
  SOURCES acceptor.cpp connection_monitor.cpp input_throttle.cpp
  LINKS fairlane_config fairlane_net)
