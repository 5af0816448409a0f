# What `cmake --install` installs: the component `programs`, and `client` and `queues` for the two libraries.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

# Builds what is installed, without the tests and examples.
add_custom_target(fairlane_installable ALL)

if(fairlane_with_client)
  set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/fairlane)
  set(architecture "")
else()
  set(package_dir ${CMAKE_INSTALL_DATADIR}/cmake/fairlane)
  set(architecture ARCH_INDEPENDENT)
endif()

# Installs the library and the headers of the folder NAME as fairlane::NAME.
function(fairlane_install_library name)
  set_target_properties(fairlane_${name} PROPERTIES EXPORT_NAME ${name})
  add_dependencies(fairlane_installable fairlane_${name})
  install(TARGETS fairlane_${name} EXPORT fairlane-${name} COMPONENT ${name}
          INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
  install(EXPORT fairlane-${name} NAMESPACE fairlane:: DESTINATION ${package_dir} COMPONENT ${name})
  install(DIRECTORY ${name}/include/ TYPE INCLUDE COMPONENT ${name})
endfunction()

# Installs what PROGRAM prints, given the remaining arguments, as PATH.
function(fairlane_install_output path program)
  cmake_path(GET path FILENAME name)
  cmake_path(GET path PARENT_PATH folder)
  string(JOIN _ stem ${ARGN})
  set(output ${PROJECT_BINARY_DIR}/manuals/${program}_${stem})
  add_custom_command(OUTPUT ${output} COMMAND ${program} ${ARGN} > ${output} DEPENDS ${program} VERBATIM)
  target_sources(fairlane_installable PRIVATE ${output})
  install(FILES ${output} DESTINATION ${folder} RENAME ${name} COMPONENT programs)
endfunction()

function(fairlane_install_program program)
  add_dependencies(fairlane_installable ${program})
  install(TARGETS ${program} COMPONENT programs)
  # They come from the program itself, which a cross-build cannot always run.
  if(CMAKE_CROSSCOMPILING AND NOT CMAKE_CROSSCOMPILING_EMULATOR)
    message(STATUS "${program} gets no man page or completion: set CMAKE_CROSSCOMPILING_EMULATOR")
    return()
  endif()
  set(share ${CMAKE_INSTALL_DATADIR})
  file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/manuals)
  fairlane_install_output(${CMAKE_INSTALL_MANDIR}/man1/${program}.1 ${program} manual)
  fairlane_install_output(${share}/bash-completion/completions/${program} ${program} completion bash)
  fairlane_install_output(${share}/zsh/site-functions/_${program} ${program} completion zsh)
  fairlane_install_output(${share}/fish/vendor_completions.d/${program}.fish ${program} completion fish)
endfunction()

fairlane_install_library(queues)
write_basic_package_version_file(${PROJECT_BINARY_DIR}/fairlane-config-version.cmake
  COMPATIBILITY AnyNewerVersion ${architecture})
install(FILES cmake/fairlane-config.cmake ${PROJECT_BINARY_DIR}/fairlane-config-version.cmake
        DESTINATION ${package_dir} COMPONENT queues)

if(fairlane_with_client)
  fairlane_install_library(client)
  install(FILES cmake/client_dependencies.cmake DESTINATION ${package_dir} COMPONENT client)
endif()

if(FAIRLANE_BUILD_BROKER)
  fairlane_install_program(fairlane)
  fairlane_install_program(fairlaned)
  install(DIRECTORY proto/fairlane/v1 DESTINATION ${CMAKE_INSTALL_DATADIR}/fairlane/proto/fairlane
          COMPONENT programs FILES_MATCHING PATTERN *.proto)
endif()
