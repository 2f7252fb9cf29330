# chord_layer(NAME [USES target...] [PRIVATE target...])
#
# Makes the folder src/NAME, with its subfolders, into the static library chord_NAME. A main.cpp is left for chord_program.
function(chord_layer name)
  cmake_parse_arguments(ARG "" "" "USES;PRIVATE" ${ARGN})
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/src/${name}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(chord_${name} STATIC ${sources})
  target_include_directories(chord_${name} PUBLIC ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
  target_link_libraries(chord_${name} PUBLIC ${ARG_USES} PRIVATE chord_warnings ${ARG_PRIVATE})
endfunction()

# chord_program(PROGRAM LAYER [target...])
function(chord_program program layer)
  add_executable(${program} ${PROJECT_SOURCE_DIR}/src/${layer}/main.cpp)
  target_link_libraries(${program} PRIVATE chord_${layer} chord_warnings ${ARGN})
  add_dependencies(programs ${program})
  install(TARGETS ${program} COMPONENT programs)
endfunction()

add_custom_target(programs)
