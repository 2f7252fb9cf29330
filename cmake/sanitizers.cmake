if(NOT CHORD_SANITIZE)
  return()
endif()

set(CMAKE_CXX_FLAGS_RELEASE "-O1 -gline-tables-only -fno-omit-frame-pointer -DNDEBUG")
# Most of the time goes into the headers. scripts/tidy sees to it that the files of a target can be joined.
if(CHORD_SANITIZE STREQUAL "address")
  # The suite and the fuzzer share one build.
  set(sanitizers -fsanitize=address,undefined,fuzzer-no-link -fno-sanitize-recover=all)
elseif(CHORD_SANITIZE STREQUAL "thread")
  set(sanitizers -fsanitize=thread)
else()
  message(FATAL_ERROR "CHORD_SANITIZE is address or thread, not ${CHORD_SANITIZE}")
endif()
# Clang warns of deprecated calls inside GCC's standard library. It cannot link fmt::format_to or
# fmt::formatted_size with Debian's fmt, which GCC has built, so the sources do without them.
add_compile_options(${sanitizers} -Wno-deprecated-declarations)
add_link_options(${sanitizers})
