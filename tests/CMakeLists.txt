find_package(GTest CONFIG QUIET)
find_package(rapidcheck QUIET)
if(NOT GTest_FOUND OR NOT rapidcheck_FOUND)
  message(STATUS "GoogleTest or RapidCheck is missing, so the tests are left out; scripts/test installs them")
  return()
endif()

file(GLOB targets CONFIGURE_DEPENDS fuzz/*.cpp)
list(FILTER targets EXCLUDE REGEX "_test\\.cpp$")
add_library(chord_fuzz_targets STATIC ${targets})
target_include_directories(chord_fuzz_targets PUBLIC .)
target_compile_options(chord_fuzz_targets PUBLIC -O1)
target_link_libraries(chord_fuzz_targets PUBLIC chord_sim chord_node chord_nats PRIVATE chord_warnings)
if(CHORD_SANITIZE STREQUAL "address")
  # The library has this file too, for the linters' sake.
  set_source_files_properties(fuzz/main.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
  add_executable(chord_fuzz fuzz/main.cpp)
  target_link_libraries(chord_fuzz PRIVATE chord_fuzz_targets)
  target_link_options(chord_fuzz PRIVATE -fsanitize=fuzzer)
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *_test.cpp support/*.cpp)
add_executable(chord_tests ${sources})
set_target_properties(chord_tests PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(chord_tests PRIVATE
  chord_fuzz_targets chord_chat chord_warnings GTest::gmock GTest::gtest_main rapidcheck)
target_compile_definitions(chord_tests PRIVATE CHORDD_PATH="$<TARGET_FILE:chordd>")
add_dependencies(chord_tests chordd)

find_library(NATS_LIBRARY nats)
if(NATS_LIBRARY)
  add_executable(nats-session clients/session.cpp)
  set_target_properties(nats-session PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(nats-session PRIVATE chord_warnings ${NATS_LIBRARY})
endif()

set(time_limit 900)
if(CHORD_SANITIZE)
  set(time_limit 1800)
endif()

include(GoogleTest)
gtest_discover_tests(chord_tests DISCOVERY_MODE PRE_TEST NO_PRETTY_VALUES WORKING_DIRECTORY ${PROJECT_SOURCE_DIR}
  PROPERTIES TIMEOUT ${time_limit})

# Real processes. Each file is one test. Since some have deadlines, only those that mostly wait share the cores.
set(mostly_waiting test_hosts test_nat test_network test_partition test_ports_nat test_shortage test_workers)
file(GLOB system_tests CONFIGURE_DEPENDS system/test_*.py)
foreach(path ${system_tests})
  get_filename_component(name ${path} NAME_WE)
  add_test(NAME system.${name} COMMAND /usr/bin/python3 -B -m pytest -q -rs -p no:cacheprovider ${path})
  set_tests_properties(system.${name} PROPERTIES
    ENVIRONMENT "CHORD_BIN=${PROJECT_BINARY_DIR}/bin;CHORD_SANITIZE=${CHORD_SANITIZE}"
    SKIP_RETURN_CODE 77 TIMEOUT ${time_limit})
  if(NOT name IN_LIST mostly_waiting)
    set_tests_properties(system.${name} PROPERTIES RUN_SERIAL ON)
  endif()
endforeach()
