fairlane_program(router_demo
  SOURCES main.cpp report.cpp scenario.cpp scrape.cpp
  LINKS fairlane::client CLI11::CLI11 fmt::fmt PkgConfig::httplib)
# The demo mostly sleeps, and optimising the headers that it uses takes longer than it runs.
target_compile_options(router_demo PRIVATE -O0)
