#pragma once

#include <string>

namespace chordd {

/// Where a daemon of this user listens unless told otherwise: $CHORD_SOCKET, or else chordd.sock in systemd's
/// runtime directory for the service, in /run/chordd for root, in $XDG_RUNTIME_DIR/chordd or in the user's
/// state directory.
std::string socket_to_listen_on();

/// The same, unless there is none and the system's daemon has one.
std::string socket_to_connect_to();

}  // namespace chordd
