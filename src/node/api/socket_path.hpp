#pragma once

#include <string>

namespace chordd {

/// Where a daemon of this user listens unless told otherwise: $CHORD_SOCKET, or else chordd.sock in systemd's
/// runtime directory for the service, in /run/chordd for root, in $XDG_RUNTIME_DIR/chordd or in the user's
/// state directory.
std::string socket_to_listen_on();

/// The same if a daemon answers there. Otherwise the first that answers in the user's other places, or in the
/// system's.
std::string socket_to_connect_to();

}  // namespace chordd
