fairlane_library(fairlane_metrics
  SOURCES http_server.cpp process_usage.cpp render.cpp
  LINKS fairlane_common fairlane_asio PkgConfig::prometheus)
