#pragma once

#include "node/server/respond.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// Answers a request for a key, or for the store as a whole. False if it is about something else.
bool answer_store(Peer& peer, const api::Request& request, const Payload& payload, Duration timeout,
                  const Respond& respond);

}  // namespace chordd
