cmake_minimum_required(VERSION 3.25)
file(STRINGS src/core/version.hpp version_line REGEX "version = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(chordd VERSION ${version} LANGUAGES CXX)

option(CHORD_TESTS "Build the tests, if GoogleTest and RapidCheck are installed" ON)
option(CHORD_WERROR "Treat compiler warnings as errors" OFF)

include(cmake/toolchain.cmake)
include(cmake/dependencies.cmake)
include(cmake/layer.cmake)

add_subdirectory(proto)
add_subdirectory(src)

if(CHORD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
