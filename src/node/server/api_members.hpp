#pragma once

#include "net/descriptor.hpp"
#include "node/server/respond.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// Whether the program at the other end of that Unix socket runs as root or as this process's user, and so
/// could read the authority's key itself.
bool is_administrator(const Descriptor& socket);

/// False if the request is not about members.
bool answer_members(Peer& peer, const api::Request& request, bool administrator, Duration timeout,
                    const Respond& respond);

}  // namespace chordd
