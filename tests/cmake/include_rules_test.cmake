# Shows on a small project in SCRATCH that the include rules of SOURCE/cmake pass what is declared, and fail on
# an undeclared include and on a cycle. GENERATOR and COMPILER are those of the main build.
cmake_minimum_required(VERSION 3.25)
set(project "${SCRATCH}/a project")
set(build "${SCRATCH}/a build")

# expect(PASS|FAIL REGEX ARGUMENT...): runs CMake, checks its result and its output, and sets `output`.
function(expect outcome regex)
  execute_process(COMMAND ${CMAKE_COMMAND} ${ARGN} RESULT_VARIABLE status OUTPUT_VARIABLE output
                  ERROR_VARIABLE output)
  set(actual FAIL)
  if(status EQUAL 0)
    set(actual PASS)
  endif()
  if(NOT actual STREQUAL outcome OR NOT output MATCHES "${regex}")
    message(FATAL_ERROR "expected ${outcome} and \"${regex}\", but got ${actual}:\n${output}")
  endif()
  return(PROPAGATE output)
endfunction()

function(expect_build outcome regex)
  expect(${outcome} "${regex}" --build ${build} --target app)
  return(PROPAGATE output)
endfunction()

file(REMOVE_RECURSE ${SCRATCH})
file(WRITE ${project}/CMakeLists.txt "
  cmake_minimum_required(VERSION 3.25)
  project(rules LANGUAGES CXX)
  include(\"${SOURCE}/cmake/include_rules.cmake\")
  include_directories(.)
  add_subdirectory(app)
  add_subdirectory(base)")
file(WRITE ${project}/app/CMakeLists.txt "fairlane_folder_uses(base)\nadd_library(app OBJECT app.cpp)")
file(WRITE ${project}/app/app.cpp "#include \"base/part/part.hpp\"\n")
file(WRITE ${project}/base/CMakeLists.txt "fairlane_folder_uses()\nfairlane_folder_uses(SUBFOLDER own base)")
file(WRITE ${project}/base/part/part.hpp "")
file(WRITE ${project}/base/own/own.hpp "#include \"base/part/part.hpp\"\n")
file(WRITE ${project}/free/free.hpp "#include \"base/own/own.hpp\"\n")
set(configure -G ${GENERATOR} -DCMAKE_CXX_COMPILER=${COMPILER})

# Declared includes pass, and an unchanged folder is not checked again.
expect(PASS "" ${configure} -S ${project} -B ${build})
expect_build(PASS "Checking the includes of app")
expect_build(PASS "")
if(output MATCHES "Checking")
  message(FATAL_ERROR "an unchanged folder was checked again:\n${output}")
endif()

# A new header is checked, and a sub-folder with a declaration is no part of its parent.
file(WRITE ${project}/app/new.hpp "#include \"base/own/own.hpp\"\n")
expect_build(FAIL "app/new.hpp includes \"base/own/own.hpp\", but app may not use base/own.*app/CMakeLists.txt")
expect_build(FAIL "app may not use base/own")

# Another spelling of the path makes no difference.
file(WRITE ${project}/app/new.hpp "#include \"../free/free.hpp\"\n")
expect_build(FAIL "app may not use free")

# A check that runs again recompiles nothing.
file(REMOVE ${project}/app/new.hpp)
expect_build(PASS "Checking the includes of app")
if(output MATCHES "Building")
  message(FATAL_ERROR "the check caused a recompilation:\n${output}")
endif()

# A folder that has only headers is checked when a target that uses it is built.
file(WRITE ${project}/base/part/new.hpp "#include <free/free.hpp>\n")
expect_build(FAIL "base may not use free")

file(WRITE ${project}/base/CMakeLists.txt "fairlane_folder_uses(nowhere)")
expect(FAIL "there is no folder nowhere" ${build})

file(WRITE ${project}/base/CMakeLists.txt "fairlane_folder_uses(base/own)\nfairlane_folder_uses(SUBFOLDER own app)")
expect(FAIL "app -> base -> base/own -> app" ${build})

# Inside another project nothing is checked.
file(WRITE ${SCRATCH}/CMakeLists.txt "
  cmake_minimum_required(VERSION 3.25)
  project(outer LANGUAGES CXX)
  add_subdirectory(\"a project\")")
expect(PASS "" ${configure} -S ${SCRATCH} -B ${SCRATCH}/outer)
expect(PASS "" --build ${SCRATCH}/outer)
