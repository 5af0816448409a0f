fairlane_folder_uses(server/model)

fairlane_library(fairlane_metrics
  SOURCES process_usage.cpp render.cpp status.cpp
  LINKS fairlane_model PkgConfig::prometheus)
