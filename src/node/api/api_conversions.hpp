#pragma once

#include "chord/data.hpp"
#include "chord/event.hpp"
#include "core/result.hpp"
#include "proto/api.pb.h"

// Between the public types and the messages of the local API. Their enums have the same numbers.
namespace chordd {

namespace api = chord::api;

api::Error to_api(const Error& error);
api::Peer to_api(const chord::PeerInfo& peer);
api::Coordinate to_api(const chord::Coordinate& coordinate);
api::Nat to_api(const chord::NatInfo& nat);
api::Receipt to_api(const chord::Receipt& receipt);
api::Send to_api(const chord::Destination& to);
api::Source to_api(const chord::Source& source);
api::StoreHealth to_api(const chord::StoreHealth& health);
api::StoreRange to_api(const chord::StoreRange& range);
void to_api(const chord::Headers& headers, google::protobuf::RepeatedPtrField<api::Header>& out);
/// Empty, or carrying the error; and marked as the result is.
api::Response response_for(const Result<void>& result);

Error from_api(const api::Error& error);
chord::PeerInfo from_api(const api::Peer& peer);
chord::Destination from_api(const api::Send& send);
chord::Source from_api(const api::Source& source);
chord::Headers from_api(const google::protobuf::RepeatedPtrField<api::Header>& headers);
/// The source that it is for.
chord::Source source_of(const api::Delivery& delivery);
/// Without its payload.
chord::Message from_api(const api::Delivery& delivery);
chord::Coordinate from_api(const api::Coordinate& coordinate);
chord::NatInfo from_api(const api::Nat& nat);
/// What a later release may ask for is taken for the most that this one can give.
chord::Consistency from_api(api::Consistency consistency);
chord::StoreHealth from_api(const api::StoreHealth& health);
chord::StoreRange from_api(const api::StoreRange& range);
chord::Status from_api(const api::Status& status);
/// From the answer to a Send, whether that is a receipt or an error.
chord::Receipt receipt_in(const Result<api::Response>& response);

}  // namespace chordd
