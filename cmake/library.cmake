# libchord: the public API as a shared library, which exports nothing else, so its users need no other package.
include(CMakePackageConfigHelpers)

add_library(chord SHARED $<TARGET_OBJECTS:chord_node>)
add_library(chord::chord ALIAS chord)
set(exports ${CMAKE_CURRENT_LIST_DIR}/exports.map)
set_target_properties(chord PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib LINK_DEPENDS ${exports})
target_link_libraries(chord PRIVATE chord_node)
target_link_options(chord PRIVATE LINKER:--version-script=${exports} LINKER:--no-undefined)
target_include_directories(chord INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
target_compile_features(chord INTERFACE cxx_std_20)
add_dependencies(programs chord)

set(cmake_dir ${CMAKE_INSTALL_LIBDIR}/cmake/chord)
write_basic_package_version_file(chord-config-version.cmake COMPATIBILITY AnyNewerVersion)
file(RELATIVE_PATH pc_to_include ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(${CMAKE_CURRENT_LIST_DIR}/chord.pc.in chord.pc @ONLY)

install(TARGETS chord EXPORT chord COMPONENT library INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT chord NAMESPACE chord:: FILE chord-config.cmake DESTINATION ${cmake_dir} COMPONENT library)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/chord-config-version.cmake DESTINATION ${cmake_dir} COMPONENT library)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/chord.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT library)
install(DIRECTORY include/chord TYPE INCLUDE COMPONENT library)
install(DIRECTORY proto DESTINATION ${CMAKE_INSTALL_DATADIR}/chordd COMPONENT programs FILES_MATCHING PATTERN *.proto)
