#pragma once

#include <functional>

#include "node/server/respond.hpp"
#include "peer/peer.hpp"
#include "proto/api.pb.h"

namespace chordd {

namespace api = chord::api;

/// Answers the requests that only ask about the peer or its network, and refuses unknown ones.
void answer_query(Peer& peer, const api::Request& request, Duration timeout, const Respond& respond);

}  // namespace chordd
