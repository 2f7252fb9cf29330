#include "overlay/contact.hpp"

#include <algorithm>

namespace chordd {

std::optional<Contact> Contact::decode(const wire::Contact& message) {
  auto name = Name::parse(message.name());
  if (!name || message.peer_id() == 0) return std::nullopt;
  Contact contact{PeerId{message.peer_id()}, RingId{message.ring_id()}, std::move(*name)};
  for (const std::string& text : message.addresses()) {
    if (contact.addresses.size() == max_addresses) break;
    // An address of a form that a later version adds must not cost the whole contact.
    if (auto address = Address::parse(text)) contact.addresses.push_back(std::move(*address));
  }
  return contact;
}

void Contact::encode(wire::Contact& message) const {
  message.set_peer_id(raw(id));
  message.set_ring_id(ring_id.value);
  message.set_name(name.text());
  for (const Address& address : addresses) message.add_addresses(address.text());
}

std::vector<Contact> decode_contacts(const WireContacts& messages, std::size_t most) {
  std::vector<Contact> contacts;
  for (const wire::Contact& message : messages) {
    if (contacts.size() == most) break;
    if (auto contact = Contact::decode(message)) contacts.push_back(std::move(*contact));
  }
  return contacts;
}

void encode_contacts(const std::vector<Contact>& contacts, WireContacts& messages) {
  for (const Contact& contact : contacts) contact.encode(*messages.Add());
}

bool contains(const std::vector<Contact>& contacts, PeerId id) {
  return std::ranges::find(contacts, id, &Contact::id) != contacts.end();
}

}  // namespace chordd
