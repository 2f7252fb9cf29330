find_package(benchmark CONFIG QUIET)
find_library(NATS_LIBRARY nats)
if(NOT benchmark_FOUND OR NOT NATS_LIBRARY)
  message(STATUS "Google Benchmark or libnats is missing, so the benchmarks are left out; scripts/bench installs them")
  return()
endif()

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
file(GLOB sources CONFIGURE_DEPENDS client/*.cpp)
add_executable(bench-client ${sources})
target_link_libraries(bench-client PRIVATE chord::chord chord_warnings ${NATS_LIBRARY} OpenSSL::Crypto Threads::Threads)

add_executable(bench-functions functions.cpp)
target_link_libraries(bench-functions PRIVATE chord_sim chord_net chord_warnings benchmark::benchmark)
