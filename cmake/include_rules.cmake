# Each folder declares which other project folders it may include. An include of any other folder fails the
# build, and a cycle among the declarations fails the configuration.

# fairlane_folder_uses([SUBFOLDER NAME] FOLDER...): the .cpp and .hpp files of the current folder, or of its
# sub-folder NAME, may include the FOLDERs, which are named from the project's root.
#
# A sub-folder counts as part of its parent, both for what it includes and for who may include it, unless it
# has a declaration of its own. Permission is not transitive. A folder without a declaration is not checked.
function(fairlane_folder_uses)
  # A project that embeds Fairlane has no use for the checks.
  if(NOT PROJECT_IS_TOP_LEVEL)
    return()
  endif()
  cmake_parse_arguments(arg "" "SUBFOLDER" "" ${ARGN})
  file(RELATIVE_PATH folder ${PROJECT_SOURCE_DIR} ${CMAKE_CURRENT_SOURCE_DIR}/${arg_SUBFOLDER})
  file(RELATIVE_PATH declaration ${PROJECT_SOURCE_DIR} ${CMAKE_CURRENT_LIST_FILE})
  string(REGEX REPLACE "/$" "" folder "${folder}")
  list(TRANSFORM arg_UNPARSED_ARGUMENTS REPLACE "/$" "" OUTPUT_VARIABLE uses)
  foreach(name IN LISTS folder uses)
    if(NOT IS_DIRECTORY ${PROJECT_SOURCE_DIR}/${name})
      message(FATAL_ERROR "fairlane_folder_uses: there is no folder ${name}")
    endif()
  endforeach()

  get_property(declared GLOBAL PROPERTY fairlane_declared_folders)
  if(folder IN_LIST declared)
    message(FATAL_ERROR "fairlane_folder_uses: ${folder} already has a declaration")
  elseif(NOT declared)
    cmake_language(DEFER DIRECTORY ${PROJECT_SOURCE_DIR} CALL _fairlane_enforce_include_rules)
  endif()
  set_property(GLOBAL APPEND PROPERTY fairlane_declared_folders ${folder})
  set_property(GLOBAL PROPERTY fairlane_uses_${folder} ${uses})
  set_property(GLOBAL PROPERTY fairlane_declaration_${folder} ${declaration})
endfunction()

# Runs once every folder has been read. The functions below read `declared` and `edges_FOLDER` from its scope.
function(_fairlane_enforce_include_rules)
  get_property(declared GLOBAL PROPERTY fairlane_declared_folders)
  foreach(folder IN LISTS declared)
    get_property(uses GLOBAL PROPERTY fairlane_uses_${folder})
    set(edges_${folder} "")
    foreach(used IN LISTS uses)
      _fairlane_owning_folder(${used} owner)
      if(owner AND NOT owner STREQUAL folder)
        list(APPEND edges_${folder} ${owner})
      endif()
    endforeach()
  endforeach()

  foreach(folder IN LISTS declared)
    _fairlane_add_include_check(${folder} "")
  endforeach()
  _fairlane_attach_include_checks(${PROJECT_SOURCE_DIR})
endfunction()

# Sets RESULT to the nearest declared folder at or above PATH, or to nothing.
function(_fairlane_owning_folder path result)
  while(path AND NOT path IN_LIST declared)
    cmake_path(GET path PARENT_PATH path)
  endwhile()
  set(${result} "${path}" PARENT_SCOPE)
endfunction()

function(_fairlane_include_check_name folder result)
  string(REPLACE / . name check_includes/${folder})
  set(${result} ${name} PARENT_SCOPE)
endfunction()

# Adds the target that checks FOLDER, after those of the folders that it uses, so that a folder with only
# headers is checked too. USERS is the chain of folders that led here, which reveals a cycle.
function(_fairlane_add_include_check folder users)
  _fairlane_include_check_name(${folder} check)
  if(TARGET ${check})
    return()
  endif()
  list(FIND users ${folder} start)
  list(APPEND users ${folder})
  if(start GREATER_EQUAL 0)
    list(SUBLIST users ${start} -1 cycle)
    list(JOIN cycle " -> " cycle)
    message(FATAL_ERROR "The fairlane_folder_uses declarations form a cycle:\n  ${cycle}")
  endif()
  foreach(used IN LISTS edges_${folder})
    _fairlane_add_include_check(${used} "${users}")
  endforeach()

  get_property(uses GLOBAL PROPERTY fairlane_uses_${folder})
  get_property(declaration GLOBAL PROPERTY fairlane_declaration_${folder})
  set(script ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/check_includes.cmake)
  set(stamp ${PROJECT_BINARY_DIR}/include_rules/${check})
  add_custom_command(
    OUTPUT ${stamp}
    COMMAND ${CMAKE_COMMAND} -DROOT=${PROJECT_SOURCE_DIR} -DFOLDER=${folder} "-DUSES=${uses}"
            "-DDECLARED=${declared}" -DDECLARATION=${declaration} -DSTAMP=${stamp} -P ${script}
    DEPENDS ${script}
    DEPFILE ${stamp}.d
    COMMENT "Checking the includes of ${folder}"
    VERBATIM)
  add_custom_target(${check} ALL DEPENDS ${stamp})
  foreach(used IN LISTS edges_${folder})
    _fairlane_include_check_name(${used} used_check)
    add_dependencies(${check} ${used_check})
  endforeach()
endfunction()

# Makes each target in and below DIRECTORY wait for the checks of the folders that its sources are in. This
# only orders the build: a check that runs again causes no recompilation.
function(_fairlane_attach_include_checks directory)
  get_directory_property(targets DIRECTORY ${directory} BUILDSYSTEM_TARGETS)
  foreach(target IN LISTS targets)
    get_property(sources TARGET ${target} PROPERTY SOURCES)
    list(FILTER sources INCLUDE REGEX "\\.[ch]pp$")
    foreach(source IN LISTS sources)
      cmake_path(ABSOLUTE_PATH source BASE_DIRECTORY ${directory} NORMALIZE)
      file(RELATIVE_PATH source ${PROJECT_SOURCE_DIR} ${source})
      _fairlane_owning_folder(${source} owner)
      if(owner)
        _fairlane_include_check_name(${owner} check)
        add_dependencies(${target} ${check})
      endif()
    endforeach()
  endforeach()

  get_directory_property(children DIRECTORY ${directory} SUBDIRECTORIES)
  foreach(child IN LISTS children)
    _fairlane_attach_include_checks(${child})
  endforeach()
endfunction()
