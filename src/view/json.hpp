#pragma once

#include <nlohmann/json.hpp>

#include "chord/status.hpp"

// What `chordctl --json` prints, and the HTTP port serves.
namespace chordd::view {

using Json = nlohmann::ordered_json;

Json or_null(const std::string& text);
Json json_of(const chord::PeerInfo& peer);
Json json_of(const chord::Status& status);
Json json_of(const chord::LinkInfo& link);
Json json_of(const chord::Member& member);
Json json_of(const chord::Hop& hop, std::size_t number);

}  // namespace chordd::view
