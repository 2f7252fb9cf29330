#include "services/naming/binding.hpp"

#include <algorithm>

#include "core/payload.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_binding = 1024;
constexpr Duration max_lease = 1h;

/// The prefix keeps a signature from meaning anything elsewhere.
std::string signed_text(const wire::SignedBinding& message) {
  return "chord binding" + message.binding();
}

}  // namespace

std::optional<Binding> Binding::verify(const wire::SignedBinding& message, const Identity& identity) {
  wire::Binding fields;
  if (message.ByteSizeLong() > max_binding || !parse(fields, message.binding())) return std::nullopt;
  auto name = Name::parse(fields.name());
  const PublicKey key{fields.public_key()};
  if (!name || key.bytes.size() != PublicKey::size || !name->available_to(key)) return std::nullopt;
  if (!identity.verify(key, signed_text(message), message.signature())) return std::nullopt;
  return Binding{std::move(*name),
                 key,
                 {RingId{fields.ring_id()}, key.peer_id()},
                 fields.incarnation(),
                 fields.version(),
                 fields.released(),
                 std::min<Duration>(std::chrono::milliseconds(fields.lease_ms()), max_lease)};
}

Name identity_name(PeerId peer) {
  return *Name::parse(fmt::format("id.{:016x}", raw(peer)));
}

bool Binding::of_identity() const {
  return name.text().starts_with("id.") && name == identity_name(location.peer);
}

wire::SignedBinding Binding::sign(const Identity& identity) const {
  wire::Binding fields;
  fields.set_name(name.text());
  fields.set_public_key(identity.public_key().bytes);
  fields.set_ring_id(location.ring_id.value);
  fields.set_incarnation(incarnation);
  fields.set_version(version);
  fields.set_released(released);
  fields.set_lease_ms(whole_ms<std::uint32_t>(lease));
  wire::SignedBinding message;
  message.set_binding(fields.SerializeAsString());
  message.set_signature(identity.sign(signed_text(message)));
  return message;
}

}  // namespace chordd
