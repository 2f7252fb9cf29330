#pragma once

#include <optional>

#include "chord/node.hpp"

namespace chordd::chat {

/// Starts a peer or connects to a daemon, as the command line says. Empty if it only asked for the help or
/// the version, which have then been printed.
chord::Result<std::optional<chord::Node>> open_node(int argc, const char* const* argv);

}  // namespace chordd::chat
