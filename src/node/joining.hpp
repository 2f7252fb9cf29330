#pragma once

#include "core/settings.hpp"
#include "core/state_store.hpp"
#include "net/key_pair.hpp"

namespace chordd {

/// Redeems the token that the settings name, unless the peer is a member already, and stores its grant. It
/// blocks meanwhile. The settings then get the name and the addresses that a token has brought, now or
/// earlier.
Result<void> join_by_token(Settings& settings, const KeyPair& identity, StateStore& storage);

}  // namespace chordd
