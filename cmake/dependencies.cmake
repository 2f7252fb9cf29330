find_package(Threads REQUIRED)
find_package(Boost 1.81 REQUIRED CONFIG)
find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(OpenSSL 3 REQUIRED)
find_package(Protobuf REQUIRED)
find_package(spdlog REQUIRED)
find_package(SQLite3 REQUIRED)
find_package(tomlplusplus REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(Glib REQUIRED IMPORTED_TARGET glib-2.0)
pkg_check_modules(Gio REQUIRED IMPORTED_TARGET gio-2.0)
pkg_check_modules(Ncurses REQUIRED IMPORTED_TARGET ncursesw)

# chord_find_library(TARGET HEADER SONAME)
#
# Finds a library without its pkg-config file, so that its headers may be those that scripts/install-packages has
# unpacked into build/headers.
function(chord_find_library target header soname)
  find_path(CHORD_${target}_INCLUDE ${header} PATHS ${PROJECT_SOURCE_DIR}/build/headers/usr/include REQUIRED)
  find_library(CHORD_${target}_LIBRARY ${soname} REQUIRED)
  add_library(${target} SHARED IMPORTED)
  set_target_properties(${target} PROPERTIES
    IMPORTED_LOCATION ${CHORD_${target}_LIBRARY} INTERFACE_INCLUDE_DIRECTORIES ${CHORD_${target}_INCLUDE})
endfunction()

chord_find_library(Systemd systemd/sd-daemon.h libsystemd.so.0)
chord_find_library(Nice nice/agent.h libnice.so.10)
target_include_directories(Nice INTERFACE ${CHORD_Nice_INCLUDE}/nice)
target_link_libraries(Nice INTERFACE PkgConfig::Gio)
