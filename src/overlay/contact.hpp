#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <vector>

#include "core/address.hpp"
#include "core/identity.hpp"
#include "core/name.hpp"
#include "core/ring_id.hpp"
#include "proto/link.pb.h"

namespace chordd {

namespace wire = chord::wire;

/// What it takes to find a peer and to tell it from others.
struct Contact {
  static constexpr std::size_t max_addresses = 6;

  PeerId id = PeerId::None;
  RingId ring_id;
  Name name;
  std::vector<Address> addresses;

  /// Empty if anything in it is malformed.
  static std::optional<Contact> decode(const wire::Contact& message);
  void encode(wire::Contact& message) const;
  /// The best address, or empty text.
  std::string address_text() const { return addresses.empty() ? std::string() : addresses.front().text(); }
  bool operator==(const Contact&) const = default;
};

using WireContacts = google::protobuf::RepeatedPtrField<wire::Contact>;

/// The well-formed ones, up to a bound.
std::vector<Contact> decode_contacts(const WireContacts& messages, std::size_t most);
void encode_contacts(const std::vector<Contact>& contacts, WireContacts& messages);
bool contains(const std::vector<Contact>& contacts, PeerId id);

}  // namespace chordd
