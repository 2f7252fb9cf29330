#pragma once

#include "node/server/respond.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// Answers the requests that go through the whole store. False if the request is about something else.
bool answer_store_walk(Peer& peer, const api::Request& request, const Payload& payload, Duration timeout,
                       const Respond& respond);

}  // namespace chordd
