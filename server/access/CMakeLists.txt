fairlane_folder_uses(common server/config server/model)

fairlane_library(fairlane_policy SOURCES policy.cpp token.cpp LINKS fairlane_common OpenSSL::Crypto)

fairlane_library(fairlane_access
  SOURCES access_file.cpp exposure.cpp security.cpp tls_files.cpp
  LINKS fairlane_policy fairlane_config fairlane_core OpenSSL::SSL)
target_link_libraries(fairlane_access PRIVATE tomlplusplus::tomlplusplus)
set_source_files_properties(access_file.cpp PROPERTIES COMPILE_OPTIONS -Og)
