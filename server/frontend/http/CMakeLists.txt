fairlane_folder_uses(common server/access server/config server/logging server/metrics)

# The status page is built in: each file becomes a raw string literal.
foreach(file chart.js index.html model.js status.css status.js)
  file(READ page/${file} text)
  file(CONFIGURE OUTPUT page/${file}.inc CONTENT "R\"page(@text@)page\"\n" @ONLY)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS page/${file})
endforeach()

fairlane_library(fairlane_http_frontend
  SOURCES probe.cpp routes.cpp server.cpp
  LINKS fairlane_asio fairlane_log fairlane_metrics fairlane_policy OpenSSL::SSL)
target_include_directories(fairlane_http_frontend PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
