#include "overlay/persistent_state.hpp"

namespace chordd {
namespace {
constexpr const char* storage_key = "profile";
}

PersistentState::PersistentState(Environment& env) : env_(env) {
  if (!parse(stored_, env.storage.load(storage_key))) {
    env.log.warning("the stored name and ring ID are damaged; going on without them");
    stored_.Clear();
  }
  if (env.settings.name) stored_.set_name(env.settings.name->text());
  if (env.settings.ring_id) stored_.set_ring_id(env.settings.ring_id->value);
  if (!stored_.has_ring_id()) stored_.set_ring_id(env.random.next());
  if (stored_.starts_seen() != stored_.starts()) {
    stored_.set_upgraded_at(stored_.starts() + 1);
    stored_.set_upgrading(true);
  }
  stored_.set_starts(stored_.starts() + 1);
  stored_.set_starts_seen(stored_.starts());
  save();
}

Contact PersistentState::contact() const {
  const PublicKey& key = env_.identity.public_key();
  const auto name = Name::parse(stored_.name());
  return {key.peer_id(), RingId{stored_.ring_id()}, name && name->available_to(key) ? *name : Name::of(key)};
}

void PersistentState::set_name(const Name& name) {
  stored_.set_name(name.text());
  save();
}

void PersistentState::set_ring_id(RingId id) {
  stored_.set_ring_id(id.value);
  save();
}

void PersistentState::set_super(bool super) {
  stored_.set_super(super);
  if (super) stored_.set_placed(true);
  save();
}

void PersistentState::set_upgrading(bool upgrading) {
  stored_.set_upgrading(upgrading);
  save();
}

void PersistentState::save() {
  env_.storage.save(storage_key, stored_.SerializeAsString());
}

}  // namespace chordd
