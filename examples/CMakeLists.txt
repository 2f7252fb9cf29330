cmake_minimum_required(VERSION 3.20)
project(chord_examples LANGUAGES CXX)

if(NOT TARGET chord::chord)
  find_package(chord 0.2 REQUIRED)
endif()

add_executable(hello hello.cpp)
target_link_libraries(hello PRIVATE chord::chord)

add_executable(count-primes grid/count_primes.cpp)
target_compile_features(count-primes PRIVATE cxx_std_20)
add_executable(tally grid/tally.cpp)
target_link_libraries(tally PRIVATE chord::chord)
