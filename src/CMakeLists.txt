chord_layer(core USES Boost::headers fmt::fmt PRIVATE OpenSSL::Crypto tomlplusplus::tomlplusplus)
chord_layer(overlay USES chord_core chord_proto)
chord_layer(services USES chord_overlay)
chord_layer(peer USES chord_services)
chord_layer(net USES chord_core PRIVATE chord_proto Boost::headers OpenSSL::SSL Nice Threads::Threads)
chord_layer(storage USES chord_core SQLite::SQLite3 PRIVATE Threads::Threads)
chord_layer(node USES chord_peer chord_net chord_storage Threads::Threads)
# The public API, linked statically, without the include paths of what is behind it.
add_library(chord_public INTERFACE)
target_link_libraries(chord_public INTERFACE $<LINK_ONLY:chord_node>)
chord_layer(nats USES chord_peer chord_net chord_storage PRIVATE nlohmann_json::nlohmann_json OpenSSL::Crypto)
chord_layer(view USES fmt::fmt nlohmann_json::nlohmann_json PRIVATE Boost::headers $<LINK_ONLY:chord_core>)
chord_layer(daemon USES chord_node chord_nats chord_view PRIVATE CLI11::CLI11 spdlog::spdlog PkgConfig::Glib Systemd)
chord_layer(admin PRIVATE chord_node)
chord_layer(ports PRIVATE chord_node)
chord_layer(cli USES chord_view PRIVATE chord_public chord_admin chord_ports CLI11::CLI11 OpenSSL::Crypto)
chord_layer(chat USES fmt::fmt PRIVATE chord_public CLI11::CLI11 PkgConfig::Ncurses)
chord_layer(sim USES chord_peer chord_view PRIVATE CLI11::CLI11)

# These only parse flags, draw pages and print. Most of their compile time goes into optimising libraries' templates.
foreach(layer view daemon cli chat)
  target_compile_options(chord_${layer} PRIVATE $<$<CONFIG:Release>:-O1>)
endforeach()
set_target_properties(chord_services PROPERTIES UNITY_BUILD_BATCH_SIZE 15)

file(READ daemon/dashboard.js dashboard_script)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS daemon/dashboard.js)
configure_file(${PROJECT_SOURCE_DIR}/cmake/dashboard_script.hpp.in
  ${PROJECT_BINARY_DIR}/generated/daemon/dashboard_script.hpp @ONLY)

chord_program(chord-chat chat)
chord_program(chordd daemon)
chord_program(chordctl cli)
chord_program(chord-sim sim)
